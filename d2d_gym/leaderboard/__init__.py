"""The leaderboard and the suite: many results, set side by side."""
