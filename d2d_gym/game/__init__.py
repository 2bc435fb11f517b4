"""The batched simulator: its rules, state, actions, observations and rewards."""
