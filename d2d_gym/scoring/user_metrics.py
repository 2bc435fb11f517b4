"""A user's own metrics: functions from one episode's `measure` result to a number."""

import math
import numbers
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from d2d_gym.radio.arrays import as_numpy, ratio_or, read_only
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.gain_source import VERIFIED
from d2d_gym.radio.measurement import Measurement, measure
from d2d_gym.scoring.metrics import Metrics
from d2d_gym.scoring.rollout import Batch
from d2d_gym.support.errors import InputError, brief
from d2d_gym.support.signatures import check_takes


@dataclass(frozen=True)
class Episode(Measurement):
    """What a metric is given: one episode as the game counted it. Each array has a leading axis of steps.

    Attributes:
        weight: each UE's, shape (steps, U). It is 0 while the UE is absent.
        info: the steps' info by name.
        controls: shape (steps, owners, size), if the scenario has `Controls`.
    """

    weight: np.ndarray
    info: Mapping[str, np.ndarray]
    controls: np.ndarray | None


Functions = Mapping[str, Callable[[Episode], Any]]


@dataclass(frozen=True)
class LessIsBetter:
    """A user's metric that ranks least first."""

    function: Callable[[Episode], Any]

    def __call__(self, episode: Episode) -> Any:
        return self.function(episode)


def less_is_better(function: Callable[[Episode], Any]) -> LessIsBetter:
    """Mark a metric of `evaluate` as one that ranks least first.

    Example:
        >>> spent = d2d_gym.less_is_better(lambda result: result.consumed_power_w.mean())
        >>> report = d2d_gym.evaluate(["se", "dinkelbach"], episodes=5, metrics={"w": spent}, rank_by="w")
        >>> list(report.policies)
        ['dinkelbach', 'se']
    """
    if not callable(function):
        raise InputError(f"less_is_better got {brief(function)}; give a function of one episode.")
    check_takes("metric", function, "episode")
    return LessIsBetter(function)


def check_metrics(metrics: Any, taken: Collection[str]) -> Functions:
    """Return `metrics` as a dict of functions, none of which has a `taken` name."""
    if not isinstance(metrics, Mapping | None):
        raise InputError(f'metrics is {brief(metrics)}; give a dict, as in {{"peak_rate": function}}.')
    for name, function in (metrics or {}).items():
        is_name = isinstance(name, str) and name and not name.endswith(("_ci", "_ci_low", "_ci_high"))
        if not is_name or name in taken:
            raise InputError(
                f"The metric {brief(name)} needs a name that is not the report's own; rename it."
            )
        if not callable(function):
            raise InputError(f"The metric {name} is {brief(function)}; give a function of one episode.")
        check_takes("metric", function, "episode")
    return dict(metrics or {})


def _number(name: str, value: Any) -> float:
    value = as_numpy(value)
    value = value.item() if isinstance(value, np.ndarray | np.generic) and value.size == 1 else value
    if not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"The metric {name} gave {brief(value)}; return one finite number for an episode.")
    return float(value)


def _episode(config: CellConfig, played: Batch, index: int) -> Episode:
    info = {name: read_only(array[index]) for name, array in played.info.items()}
    weight = played.weight[index]
    found = vars(measure(config, played.gains[index], info["powers"], **VERIFIED))
    # Only the game knows what was delivered.
    found |= {name: info[name] for name in ("rate", "ee", "qos_met")}
    if played.parts:
        for part in played.parts:
            found |= part.measured(info)
        found["consumed_power_w"] = found["consumed_power_w"] * (weight > 0)
        found["ee"] = ratio_or(found["rate"], found["consumed_power_w"], 0.0)
    arrays = {name: read_only(array) for name, array in found.items()}
    return Episode(**arrays, weight=read_only(weight), info=info, controls=info.get("controls"))


def measure_with(functions: Functions, config: CellConfig, played: Batch) -> Metrics:
    """Return each function's value in each episode."""
    found = {name: np.empty(len(played.weight)) for name in functions}
    for index in range(len(played.weight)):
        episode = _episode(config, played, index)
        for name, function in functions.items():
            found[name][index] = _number(name, function(episode))
    return found
