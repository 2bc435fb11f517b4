"""The search for the settings of the classical rules."""
