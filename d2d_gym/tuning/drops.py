"""The drops that rules are tuned on."""

import numpy as np

from d2d_gym.game.drops import Drops
from d2d_gym.game.scenario import Scenario
from d2d_gym.radio import draws

# Longer episodes are cut to this many steps.
MOST_STEPS = 1000


def tuning_drops(scenario: Scenario, count: int, number: int) -> Drops:
    """Return set `number` of up to `count` validation drops, or of the scenario's own, which may overlap."""
    if scenario.gains is None:
        return Drops(count, number, draws.VALIDATION, regret=False)
    total = len(scenario.gains)
    count = min(count, total)
    # Spread over all of them, as neighbours in a measurement are alike.
    chosen = (number + np.arange(count) * total // count) % total
    return Drops(count, number, draws.VALIDATION, scenario.gains[chosen], regret=False)
