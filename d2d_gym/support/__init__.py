"""Helpers for errors, files, threads and compilation, independent of the radio and RL code."""
