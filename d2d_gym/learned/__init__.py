"""Trained agents as policies: their networks, and the files that store them. Nothing here trains."""
