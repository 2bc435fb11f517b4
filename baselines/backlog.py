"""What a queue asks of a best response."""

import numpy as np

# Rates pass through float32 actions and observations, and a packet must not miss its last bit for that.
ROUNDING_MARGIN = 1.0001


def with_backlog(ues: np.ndarray, backlog_rate: np.ndarray, steps_left: np.ndarray) -> np.ndarray:
    """Return `ues`, broadcast, with the least rate that keeps the deadline and the most there is to send."""
    ues = np.broadcast_to(ues, backlog_rate.shape).copy()
    ues["min_rate"] = backlog_rate * ROUNDING_MARGIN / np.maximum(steps_left, 1)
    ues["max_rate"] = np.minimum(ues["max_rate"], backlog_rate * ROUNDING_MARGIN)
    return ues
