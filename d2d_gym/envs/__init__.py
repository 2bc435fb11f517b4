"""One batched game, and the Gymnasium, vector and PettingZoo views of it."""
