"""The views of the game, and their pictures."""
