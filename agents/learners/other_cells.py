"""Domain randomisation: vary the power limits, QoS targets, distances and number of pairs in training."""

from contextlib import suppress

import numpy as np

from d2d_gym.learned.run import RunSettings
from d2d_gym.radio.config import CellConfig
from d2d_gym.support.errors import InputError
from d2d_gym.support.fields import Tag, tagged

# The range of the random factor by which each setting is multiplied.
_FACTORS = {
    "max_power_d2d_w": (0.01, 13.0),
    "max_power_cellular_w": (0.1, 10.0),
    "min_rate_d2d": (0.2, 7.0),
    "min_rate_cellular": (0.3, 5.0),
    "packet_d2d_bits": (0.4, 3.0),
    "max_d2d_distance_m": (0.4, 3.6),
    "num_d2d": (0.4, 7.0),
}
_LAYOUT_SETTINGS = tagged(CellConfig, Tag.GEOMETRY) + tagged(CellConfig, Tag.SIZE)
_CHANGE_PROBABILITY = 0.35
# The cost grows with the square of the number of pairs, so at most this many pairs are added.
_MAX_EXTRA_PAIRS = 28


def config_for_batch(settings: RunSettings, share: float, number: int) -> CellConfig:
    """Return the config for training batch `number`: randomised with probability `share`, else the run's."""
    config = settings.config
    rng = np.random.default_rng([settings.seed, number])
    if rng.random() >= share:
        return config
    has_fixed_layout = config.layout is not None or settings.dataset is not None or callable(config.placement)
    for name, (low, high) in _FACTORS.items():
        is_fixed = getattr(config, name) is None or (has_fixed_layout and name in _LAYOUT_SETTINGS)
        if is_fixed or rng.random() >= _CHANGE_PROBABILITY:
            continue
        if name == "num_d2d":
            high = min(high, 1 + _MAX_EXTRA_PAIRS / config.num_d2d)
        value = np.multiply(getattr(config, name), low * (high / low) ** rng.random())
        with suppress(InputError):  # The scenario may reject this setting or value.
            config = config.replace(**{name: max(1, round(value)) if name == "num_d2d" else value.tolist()})
    return config
