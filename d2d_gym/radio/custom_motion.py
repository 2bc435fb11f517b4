"""A user's motion, and the check that the drops which share it do not disturb each other."""

import weakref
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from d2d_gym.radio import draws
from d2d_gym.radio.layout import with_state
from d2d_gym.radio.motion import Motion
from d2d_gym.radio.placement import Config, Places, checked_layout
from d2d_gym.support.errors import InputError, reference_to

_TRIAL_DROPS = 2
# The configs whose motion has passed the trial so far, by their identity and the steps tried.
_passed: weakref.WeakValueDictionary[tuple[int, int], Any] = weakref.WeakValueDictionary()


def _moved(config: Config, keys: np.ndarray, places: Places, step: int) -> Places:
    layouts = []
    for index, key in enumerate(keys):
        before = places.layout(config, index)
        rng = draws.generator(key, draws.HEADINGS, step)
        after = checked_layout("mobility", config.mobility, config, before, rng)
        for name in ("devices", "stations_m"):
            if getattr(before, name) and not getattr(after, name):
                raise InputError(
                    f"The mobility {reference_to(config.mobility)} gave a layout without {name}; keep "
                    "them, as dataclasses.replace(layout, d2d_tx_m=..., d2d_rx_m=...) does."
                )
        if after.devices != before.devices:
            raise InputError(
                f"The mobility {reference_to(config.mobility)} changed which points share a device; "
                "links last an episode, so keep layout.devices."
            )
        layouts.append(with_state(after, before.state) if after.state is None else after)
    return Places.of(layouts)


def _paths_m(
    config: Config, place: Callable[[np.ndarray], Places], order: Iterable[tuple[int, int]]
) -> np.ndarray:
    """Return where trial drops stand at each step, if they are placed and moved in this order of both."""
    keys = draws.stream_keys(0, draws.VALIDATION, 0, _TRIAL_DROPS)[:, None]
    found: dict[tuple[int, int], Places] = {}
    for drop, step in order:
        key = keys[drop]
        found[drop, step] = _moved(config, key, found[drop, step - 1], step) if step else place(key)
    return np.array([found[each].points_m for each in sorted(found)])


def check_independence(config: Config, place: Callable[[np.ndarray], Places], steps: int) -> None:
    """Refuse a motion under which drops that move side by side go elsewhere than one after another."""
    if (id(config), steps) in _passed:
        return
    in_turn = [(drop, step) for drop in range(_TRIAL_DROPS) for step in range(steps + 1)]
    alone_m = _paths_m(config, place, in_turn)
    try:
        is_same = np.array_equal(alone_m, _paths_m(config, place, sorted(in_turn, key=lambda each: each[1])))
    except InputError:  # a shared clock runs past its end, say
        is_same = False
    if not is_same:
        raise InputError(
            "Two trial drops met different gains when they moved side by side than when they moved one after "
            f"another. The mobility {reference_to(config.mobility)} and the placement must draw only from "
            "their argument rng. To keep a state, return it from both as Layout(state=...), and read it as "
            "layout.state."
        )
    _passed[id(config), steps] = config


class CustomMotion(Motion):
    """A user's `function(layout, rng, config)`, which gives one drop's layout a step later."""

    def _next(self, step: int) -> Places:
        return _moved(self._config, self._keys, self.places, step)
