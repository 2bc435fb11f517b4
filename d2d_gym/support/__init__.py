"""Errors, files, threads and compilation: helpers that know nothing of radio or RL."""
