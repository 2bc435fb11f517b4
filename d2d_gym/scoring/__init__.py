"""Rollouts on common drops, metrics, intervals and reports."""
