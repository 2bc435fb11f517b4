"""Custom metrics: functions that map one episode's `measure` result to a number."""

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
    """The argument of a custom metric: the results of one episode. Each array has a leading step axis.

    Attributes:
        weight: each UE's weight, shape (steps, U). It is 0 while the UE is absent.
        info: the steps' info by name.
        controls: shape (steps, owners, size), if the scenario has `Controls`.
    """

    weight: np.ndarray
    info: Mapping[str, np.ndarray]
    controls: np.ndarray | None


Functions = Mapping[str, Callable[[Episode], Any]]


@dataclass(frozen=True)
class LessIsBetter:
    """A custom metric for which lower values rank higher."""

    function: Callable[[Episode], Any]

    def __call__(self, episode: Episode) -> Any:
        return self.function(episode)


def less_is_better(function: Callable[[Episode], Any]) -> LessIsBetter:
    """Mark a custom metric of `evaluate` as one for which lower values are better.

    Args:
        function: a function that takes one episode's results and returns a number.

    Returns:
        The marked metric, for the `metrics` argument of `evaluate`.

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
    """Validate `metrics` and return it as a dict of functions. The names in `taken` are reserved."""
    if not isinstance(metrics, Mapping | None):
        raise InputError(f'metrics is {brief(metrics)}; give a dict, as in {{"peak_rate": function}}.')
    for name, function in (metrics or {}).items():
        is_name = isinstance(name, str) and name and not name.endswith(("_ci", "_ci_low", "_ci_high"))
        if not is_name or name in taken:
            raise InputError(
                f"{brief(name)} is not a valid metric name. Use a string that is not already a key of the "
                "report, and that does not end in _ci, _ci_low or _ci_high."
            )
        if not callable(function):
            raise InputError(f"The metric {name} is {brief(function)}; give a function of one episode.")
        check_takes("metric", function, "episode")
    return dict(metrics or {})


def _number(name: str, value: Any) -> float:
    value = as_numpy(value)
    value = value.item() if isinstance(value, np.ndarray | np.generic) and value.size == 1 else value
    if not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(
            f"The metric {name} returned {brief(value)}. It must return one finite number per episode."
        )
    return float(value)


def _episode(config: CellConfig, batch: Batch, index: int) -> Episode:
    info = {name: read_only(array[index]) for name, array in batch.info.items()}
    weight = batch.weight[index]
    fields = vars(measure(config, batch.gains[index], info["powers"], **VERIFIED))
    # Only the game knows what was delivered.
    fields |= {name: info[name] for name in ("rate", "ee", "qos_met")}
    if batch.parts:
        for part in batch.parts:
            fields |= part.measured(info)
        fields["consumed_power_w"] = fields["consumed_power_w"] * (weight > 0)
        fields["ee"] = ratio_or(fields["rate"], fields["consumed_power_w"], 0.0)
    arrays = {name: read_only(array) for name, array in fields.items()}
    return Episode(**arrays, weight=read_only(weight), info=info, controls=info.get("controls"))


def measure_with(functions: Functions, config: CellConfig, batch: Batch) -> Metrics:
    """Return each function's value in each episode."""
    values = {name: np.empty(len(batch.weight)) for name in functions}
    for index in range(len(batch.weight)):
        episode = _episode(config, batch, index)
        for name, function in functions.items():
            values[name][index] = _number(name, function(episode))
    return values
