"""A user's mobility function, and a check that it moves each drop independently of the others."""

import weakref
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from d2d_gym.radio import draws
from d2d_gym.radio.layout import with_state
from d2d_gym.radio.motion import Motion
from d2d_gym.radio.placement import Config, DevicePositions, checked_layout
from d2d_gym.support.errors import InputError, reference_to

_TRIAL_DROPS = 2
# The configs that have passed `check_independence`, keyed by id(config) and the number of steps.
_passed: weakref.WeakValueDictionary[tuple[int, int], Any] = weakref.WeakValueDictionary()


def _moved(config: Config, keys: np.ndarray, places: DevicePositions, step: int) -> DevicePositions:
    layouts = []
    for index, key in enumerate(keys):
        before = places.layout(config, index)
        rng = draws.generator(key, draws.HEADINGS, step)
        after = checked_layout("mobility", config.mobility, config, before, rng)
        for name in ("devices", "stations_m"):
            if getattr(before, name) and not getattr(after, name):
                raise InputError(
                    f"The mobility function {reference_to(config.mobility)} returned a layout without "
                    f"{name}. Keep that field, for example by returning dataclasses.replace(layout, "
                    "d2d_tx_m=..., d2d_rx_m=...)."
                )
        if after.devices != before.devices:
            raise InputError(
                f"The mobility function {reference_to(config.mobility)} changed which points share a device. "
                "Links are fixed during an episode, so keep layout.devices unchanged."
            )
        layouts.append(with_state(after, before.state) if after.state is None else after)
    return DevicePositions.of(layouts)


def _paths_m(
    config: Config, place: Callable[[np.ndarray], DevicePositions], order: Iterable[tuple[int, int]]
) -> np.ndarray:
    """Return the trial drops' positions at each step, computed in the given `order` of (drop, step)."""
    keys = draws.stream_keys(0, draws.VALIDATION, 0, _TRIAL_DROPS)[:, None]
    positions: dict[tuple[int, int], DevicePositions] = {}
    for drop, step in order:
        key = keys[drop]
        positions[drop, step] = _moved(config, key, positions[drop, step - 1], step) if step else place(key)
    return np.array([positions[each].points_m for each in sorted(positions)])


def check_independence(config: Config, place: Callable[[np.ndarray], DevicePositions], steps: int) -> None:
    """Check that drops follow the same trajectories when simulated together as one after the other."""
    if (id(config), steps) in _passed:
        return
    order = [(drop, step) for drop in range(_TRIAL_DROPS) for step in range(steps + 1)]
    serial_m = _paths_m(config, place, order)
    try:
        is_same = np.array_equal(serial_m, _paths_m(config, place, sorted(order, key=lambda each: each[1])))
    except InputError:  # for example, a clock that the drops share runs past its end
        is_same = False
    if not is_same:
        raise InputError(
            "Two trial drops followed different trajectories when they were simulated together than when "
            f"they were simulated one after the other. The mobility function {reference_to(config.mobility)} "
            "and the placement must draw random numbers only from their rng argument. To keep state between "
            "steps, return Layout(state=...) from both functions, and read it as layout.state."
        )
    _passed[id(config), steps] = config


class CustomMotion(Motion):
    """Wraps a user's `function(layout, rng, config)`, which returns one drop's layout for the next step."""

    def _next(self, step: int) -> DevicePositions:
        return _moved(self._config, self._keys, self.places, step)
