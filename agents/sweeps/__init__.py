"""Sweeps of many training runs, and summaries of their results."""
