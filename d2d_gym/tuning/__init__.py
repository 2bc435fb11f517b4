"""Parameter tuning for the classical rules."""
