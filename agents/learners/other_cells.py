"""Cells around a run's own, so that an agent also learns other limits, QoS targets, distances and sizes."""

from contextlib import suppress

import numpy as np

from d2d_gym.learned.run import RunSettings
from d2d_gym.radio.config import CellConfig
from d2d_gym.support.errors import InputError
from d2d_gym.support.fields import Tag, tagged

# The least and the most that a setting is multiplied by.
_FACTORS = {
    "max_power_d2d_w": (0.01, 13.0),
    "max_power_cellular_w": (0.1, 10.0),
    "min_rate_d2d": (0.2, 7.0),
    "min_rate_cellular": (0.3, 5.0),
    "packet_d2d_bits": (0.4, 3.0),
    "max_d2d_distance_m": (0.4, 3.6),
    "num_d2d": (0.4, 7.0),
}
_OF_THE_PLACES = tagged(CellConfig, Tag.GEOMETRY) + tagged(CellConfig, Tag.SIZE)
_CHANCE_TO_CHANGE = 0.35
# The work grows with the square of the pairs, so a cell gets at most this many more.
_MOST_MORE_PAIRS = 28


def cell_for(settings: RunSettings, share: float, number: int) -> CellConfig:
    """Return the cell of a run's batch `number`: another with the chance `share`, and else its own."""
    config = settings.config
    rng = np.random.default_rng([settings.seed, number])
    if rng.random() >= share:
        return config
    is_placed = config.layout is not None or settings.dataset is not None or callable(config.placement)
    for name, (least, most) in _FACTORS.items():
        is_fixed = getattr(config, name) is None or (is_placed and name in _OF_THE_PLACES)
        if is_fixed or rng.random() >= _CHANCE_TO_CHANGE:
            continue
        if name == "num_d2d":
            most = min(most, 1 + _MOST_MORE_PAIRS / config.num_d2d)
        value = np.multiply(getattr(config, name), least * (most / least) ** rng.random())
        with suppress(InputError):  # the cell has no use for this setting, or no room for the value
            config = config.replace(**{name: max(1, round(value)) if name == "num_d2d" else value.tolist()})
    return config
