"""Run policies on common drops, and measure their results."""
