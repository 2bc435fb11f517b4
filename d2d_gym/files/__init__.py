"""Readers of the files that users write. They give plain data, which the layers above check."""
