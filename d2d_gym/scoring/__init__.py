"""Rollouts on common drops, intervals, reports and the leaderboard."""
