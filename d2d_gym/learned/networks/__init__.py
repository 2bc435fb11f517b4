"""The neural networks of the trained agents."""
