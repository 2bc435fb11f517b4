"""The game: its rules, its state and that state's parts, actions, observations and rewards."""
