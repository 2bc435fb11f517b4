"""The leaderboard and the benchmark suite, which compare many results."""
