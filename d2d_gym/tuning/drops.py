"""The drops that rules are tuned on."""

import numpy as np

from d2d_gym.game.drops import Drops
from d2d_gym.game.scenario import Scenario
from d2d_gym.radio import draws

# Longer episodes are truncated to this many steps.
MOST_STEPS = 1000


def tuning_drops(scenario: Scenario, count: int, number: int) -> Drops:
    """Return the set of tuning drops with index `number`, which has at most `count` drops.

    These are validation drops, or the scenario's recorded gains if it has any. Recorded sets may overlap.
    """
    if scenario.gains is None:
        return Drops(count, number, draws.VALIDATION, regret=False)
    total = len(scenario.gains)
    count = min(count, total)
    # Space the drops evenly, since consecutive measurements are correlated.
    chosen = (number + np.arange(count) * total // count) % total
    return Drops(count, number, draws.VALIDATION, scenario.gains[chosen], regret=False)
