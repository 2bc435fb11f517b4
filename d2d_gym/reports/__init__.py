"""`evaluate`, `sweep` and the leaderboard, with their reports, tables and figures."""
