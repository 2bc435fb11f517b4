"""The suite core-v2: its environments, and the two baselines that normalise the scores. Do not change it."""

from functools import cache
from pathlib import Path

import numpy as np

from d2d_gym.game.ids import SCENARIOS
from d2d_gym.support.archives import read_checksummed

NAME = "core-v2"
EPISODES = 1000
ZERO = "dinkelbach"
# With eight environments, the interquartile mean trims exactly a quarter at any number of seeds.
IDS = (
    "D2DUnderlay-v0",
    "D2DUnderlayCrowded-v0",
    "D2DUnderlayDiscrete-v0",
    "D2DUnderlayFading-v0",
    "D2DUnderlayTraffic-v1",
    "D2DUnderlayHarvest-v0",
    "D2DLongRun-v0",
    "D2DVehicles-v1",
)
# The rule that scores 1 in each environment. Its scores are stored, so replacing it needs a new suite.
ONE = {env: SCENARIOS[env].rivals[0] for env in IDS}
SUMMARY = (
    f"Scores are normalised in each of the {len(IDS)} environments, so that {ZERO} scores 0 and the best "
    "built-in classical rule with local information scores 1. IQM is the interquartile mean over "
    "environments and training seeds."
)


@cache
def anchors() -> np.ndarray:
    """Return the episode scores of the rules that score 0 and 1, shape (2, ids, episodes)."""
    return read_checksummed(Path(__file__).with_name(f"{NAME}.npz"), "suite", 1)[1]["scores"]
