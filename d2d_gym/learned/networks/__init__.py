"""The networks that agents play with."""
