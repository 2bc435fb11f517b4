"""The suite core-v2: its ids, and the two rules that set each id's scale. None of this may change."""

from functools import cache
from pathlib import Path

import numpy as np

from d2d_gym.support.archives import read_checksummed

NAME = "core-v2"
EPISODES = 1000
ZERO = "dinkelbach"
# Each id, and the rule that scores 1 there: its best named, designed, local rule when the suite was frozen.
# With eight ids, the interquartile mean trims exactly a quarter at any number of seeds.
ONE = {
    "D2DUnderlay-v0": "price-local",
    "D2DUnderlayCrowded-v0": "price-local",
    "D2DUnderlayDiscrete-v0": "price-local",
    "D2DUnderlayFading-v0": "price-local",
    "D2DUnderlayTraffic-v1": "lookahead",
    "D2DUnderlayHarvest-v0": "lyapunov",
    "D2DLongRun-v0": "dual-local",
    "D2DVehicles-v1": "opportunistic",
}
IDS = tuple(ONE)
SUMMARY = (
    f"On each of {len(IDS)} ids, 0 is the score of {ZERO} and 1 is that of the best named, designed, local "
    "rule. IQM is the interquartile mean over ids and seeds."
)


@cache
def anchors() -> np.ndarray:
    """Return the episode scores of the rules that score 0 and 1, shape (2, ids, episodes)."""
    return read_checksummed(Path(__file__).with_name(f"{NAME}.npz"), "suite", 1)[1]["scores"]
