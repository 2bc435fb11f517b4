"""Readers for users' files. They return plain data, which the higher layers validate."""
