"""A user's own metrics: functions from one episode's `measure` result to a number."""

import math
import numbers
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from d2d_gym.policies.actor import as_numpy
from d2d_gym.radio.arrays import read_only
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.gain_source import VERIFIED
from d2d_gym.radio.measurement import Measurement, measure
from d2d_gym.scoring.metrics import Metrics
from d2d_gym.support.errors import InputError, brief

Functions = Mapping[str, Callable[[Measurement], Any]]


def check_metrics(metrics: Any, taken: Collection[str]) -> Functions:
    """Return `metrics` as a dict of functions, none of which has a `taken` name."""
    if not isinstance(metrics, Mapping | None):
        raise InputError(f'metrics is {brief(metrics)}; give a dict, as in {{"peak_rate": function}}.')
    for name, function in (metrics or {}).items():
        if (
            not isinstance(name, str)
            or not name
            or name in taken
            or name.endswith(("_ci", "_ci_low", "_ci_high"))
        ):
            raise InputError(
                f"The metric {brief(name)} needs a name that is not the report's own; rename it."
            )
        if not callable(function):
            raise InputError(f"The metric {name} is {brief(function)}; give a function of one episode.")
    return dict(metrics or {})


def _number(name: str, value: Any) -> float:
    value = as_numpy(value)
    value = value.item() if isinstance(value, np.ndarray | np.generic) and value.size == 1 else value
    if not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"The metric {name} gave {brief(value)}; return one finite number for an episode.")
    return float(value)


def measure_with(
    functions: Functions, config: CellConfig, powers_w: np.ndarray, gains: np.ndarray
) -> Metrics:
    """Return each function's value in each episode. The arguments after `config` are a `Watcher`'s."""
    found = {name: np.empty(len(powers_w)) for name in functions}
    for episode, arrays in enumerate(zip(gains, powers_w, strict=True)):
        result = Measurement(*map(read_only, vars(measure(config, *arrays, **VERIFIED)).values()))
        for name, function in functions.items():
            found[name][episode] = _number(name, function(result))
    return found
