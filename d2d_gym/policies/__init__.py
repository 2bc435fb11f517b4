"""The base classes of policies, and the adapters for users' functions, models and loops."""
