"""The part that runs a user's `Dynamics` and validates the results of its methods."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np

from d2d_gym.game import features
from d2d_gym.game.dynamics import Dynamics
from d2d_gym.game.features import Column
from d2d_gym.game.hooks import Draws
from d2d_gym.game.objectives import RESIDUE, Constraints, RewardSettings
from d2d_gym.game.outcome import outcome_of
from d2d_gym.game.state import Episodes, Part, State
from d2d_gym.game.step import Info, StepResult
from d2d_gym.radio import draws
from d2d_gym.radio.arrays import real_array
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.network import network_of
from d2d_gym.support.errors import InputError, brief, call_user_function, reference_to, unknown
from d2d_gym.support.jit import no_alloc

_MAX_FLOAT64 = float(np.finfo(float).max)
# Rounding can make the power limit of an empty battery slightly negative.
_ROUNDING_W = 1e-12
_RANGES = {"max_power_w": (-_ROUNDING_W, np.inf), "min_rate": (0.0, 1e12), "weight": (0.0, 1e12)}


@no_alloc
def all_within(values: np.ndarray, low: float, high: float) -> bool:
    count = 0
    for j in range(len(values)):  # a count over an index vectorises
        count += (values[j] >= low) & (values[j] <= high)
    return count == len(values)


class DynamicsPart(Part):
    """A user's state, shape (B, U, n), with the constraints and the features that follow from it."""

    setting = "dynamics"
    reads = ("step_duration_s", "sleep_power_w")
    marker = features.USER_FEATURES
    per_drop = ("_state",)
    features = (features.PRESENT_LIMIT, features.WEIGHT, features.USER_FEATURES)

    _state: np.ndarray
    _constraints: dict[str, np.ndarray]
    _observed: np.ndarray

    def __init__(self, dynamics: Dynamics, config: CellConfig, settings: RewardSettings) -> None:
        self._dynamics = dynamics
        self._config = config
        self._network = network_of(config)
        self._settings = settings
        self._residue_w = RESIDUE * config.max_powers_w

    @cached_property
    def _sizes(self) -> tuple[int, int]:
        """The state size n and the number of features F, measured on a trial drop."""
        state = self._trial_state()
        return state.shape[2], self._observe(state, None).shape[2]

    @property
    def user_features(self) -> int:  # type: ignore[override]
        return self._sizes[1]

    @property
    def constraint_names(self) -> set[str]:
        """The keys that the user's `terms` returns on a trial drop."""
        return set(self._constraints_of(self._trial_state()))

    def _trial_state(self) -> np.ndarray:
        return self._start(draws.stream_keys(0, draws.VALIDATION, 0, 1), None)

    def _call(self, method: str, *args: Any) -> Any:
        return call_user_function(f"dynamics' {method}", getattr(self._dynamics, method), *args)

    def _checked(self, what: str, result: Any, shape: tuple[Any, ...], low: float, high: float) -> np.ndarray:
        """Validate a result and return a float64 copy. If `shape` ends in None, that axis has any length."""
        array = result
        if type(array) is not np.ndarray or array.dtype.kind not in "fiub":
            if result is None:
                raise InputError(f"{self._name(what)} is None; return an array.")
            array = real_array(self._name(what), result, kinds="fiub")
        if array.shape != shape and (shape[-1] is not None or array.shape[:-1] != shape[:-1]):
            axes = "(drops, UEs, n), with the same n in every call" if shape[2:] else "(drops, UEs)"
            needed = ", ".join("n" if size is None else str(size) for size in shape)
            raise InputError(
                f"{self._name(what)} has shape {array.shape}; return shape ({needed}), which is {axes}."
            )
        array = array.astype(float, order="C")
        if not all_within(array.ravel(), low, high):
            where = tuple(np.argwhere(~((array >= low) & (array <= high)))[0])
            wanted = "finite values" if low < -1 else f"values from 0 to {high:g}"
            raise InputError(
                f"{self._name(what)} is {array[where]:g} for {self._config.ue_names[where[1]]}; "
                f"return {wanted}."
            )
        return array

    def _name(self, what: str) -> str:
        return f"In the dynamics {reference_to(self._dynamics)}, {what}"

    def _start(self, keys: np.ndarray, size: int | None) -> np.ndarray:
        numbers = Draws(keys, np.zeros(len(keys), np.int64), self._config.num_ues)
        result = self._call("start", self._config, numbers)
        return self._checked(
            "the result of start", result, (*numbers.shape, size), -_MAX_FLOAT64, _MAX_FLOAT64
        )

    def _observe(self, state: np.ndarray, size: int | None) -> np.ndarray:
        result = self._call("observe", state.copy(), self._config)
        shape = (*state.shape[:2], size)
        return self._checked("the result of observe", result, shape, -features.UNBOUNDED, features.UNBOUNDED)

    def _constraints_of(self, state: np.ndarray) -> dict[str, np.ndarray]:
        result = self._call("terms", state.copy(), self._config)
        if not isinstance(result, dict | Mapping):
            raise InputError(
                f"{self._name('the result of terms')} is {brief(result)}; return a dict with any of the keys "
                f"{', '.join(_RANGES)}."
            )
        for name in result.keys() - _RANGES.keys():
            raise InputError(
                f"{self._name('terms')} returned an invalid key. {unknown('key', name, _RANGES)}"
            )
        shape = state.shape[:2]
        return {
            name: self._checked(f"the {name} returned by terms", value, shape, *_RANGES[name])
            for name, value in result.items()
        }

    def _in_state(self, state: np.ndarray) -> Self:
        observed = self._observe(state, self._sizes[1])
        return self.copy_with(_state=state, _constraints=self._constraints_of(state), _observed=observed)

    def begun(self, episodes: Episodes, mask: np.ndarray | None) -> Self:
        if mask is None:
            return self._in_state(self._start(episodes.keys, self._sizes[0]))
        state = self._state.copy()
        state[mask] = self._start(episodes.keys[mask], self._sizes[0])
        return self._in_state(state)

    def constrain(self, constraints: Constraints) -> Constraints:
        limit_w = constraints.max_power_w
        if "max_power_w" in self._constraints:
            user_limit_w = self._constraints["max_power_w"]
            limit_w = np.minimum(limit_w, np.where(user_limit_w > self._residue_w, user_limit_w, 0.0))
        min_rate = self._constraints.get("min_rate", constraints.min_rate)
        if (weight := self._constraints.get("weight")) is None:
            return Constraints(limit_w, min_rate, constraints.weight)
        is_present = weight > 0
        return Constraints(limit_w * is_present, min_rate * is_present, weight)

    def advanced(self, before: State, result: StepResult, info: Info, advance: bool) -> Self:
        after = self
        if advance:
            outcome = outcome_of(self._config, self._network, self._settings, before, result, info)
            # The random numbers of step 0 are reserved for `start`.
            numbers = Draws(before.episodes.keys, outcome.step + 1, self._config.num_ues)
            returned = self._call("advance", self._state.copy(), outcome, self._config, numbers)
            shape = self._state.shape
            after = self._in_state(
                self._checked("the result of advance", returned, shape, -_MAX_FLOAT64, _MAX_FLOAT64)
            )
        info["state"] = after._state.copy()
        return after

    def write_features(self, rows: np.ndarray, columns: Mapping[Column, int]) -> None:
        first = columns[features.USER_FEATURES]
        rows[..., first : first + self._observed.shape[2]] = self._observed

    def user_arrays(self) -> Info:
        return {"state": self._state}
