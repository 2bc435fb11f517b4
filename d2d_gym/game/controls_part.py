"""The part that runs a user's `Controls` and validates the results of their methods."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np

from d2d_gym.game import features
from d2d_gym.game.controlled_actions import ControlledActions, with_controls_of
from d2d_gym.game.controls import Controls, Positions
from d2d_gym.game.dynamics_part import all_within
from d2d_gym.game.features import Column
from d2d_gym.game.hooks import Draws, overrides
from d2d_gym.game.outcome import outcome_of
from d2d_gym.game.scenario import Scenario
from d2d_gym.game.state import Episodes, Part, State, each_array
from d2d_gym.game.step import Info, StepResult
from d2d_gym.radio import draws
from d2d_gym.radio.arrays import as_numpy, real_array
from d2d_gym.radio.channel import Channel, DrawnChannel
from d2d_gym.radio.layout import Layout
from d2d_gym.radio.network import network_of
from d2d_gym.radio.propagation import Propagation
from d2d_gym.support.errors import InputError, brief, call_user_function, reference_to

# Offsets of the draw counter, so that no two uses share random numbers, here or in a `Dynamics`.
_STATE_OFFSET, _DEFAULT_OFFSET, _POLICY_OFFSET = 2**40, 2**41, 2**42
_MAX_GAIN = 1e30


class ControlledChannel(Channel):
    """The channel `drawn` after the controls `values` were applied to it in the user's `state`."""

    varies = True

    def __init__(self, drawn: Channel, gains: np.ndarray, known: np.ndarray, state: Any, values: Any) -> None:
        self.drawn = drawn
        self.gains = gains
        self.known = known
        self.state = state
        self.values = values

    def layout(self, index: int) -> Layout | None:
        return self.drawn.layout(index)

    @property
    def senders(self) -> np.ndarray:
        return self.drawn.senders


def as_drawn(channel: Channel) -> Channel:
    """Return the channel without the effect of any controls."""
    return channel.drawn if isinstance(channel, ControlledChannel) else channel


def _shapes(state: Any) -> Any:
    return each_array(lambda array: array.shape[1:], state)


class Decisions(Part):
    """A part that adds controls to the actions. It is always the last part.

    Attributes:
        entries: the last controls as action entries in [-1, 1], shape (B, owners, size).
        values: the same controls, in the form that the user's methods receive.
    """

    per_drop: tuple[str, ...] = ("entries", "values")

    actions: ControlledActions
    entries: np.ndarray
    values: np.ndarray

    def default_entries(self, keys: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Return the controls of a policy that sets only powers, as entries of shape (B, owners, size)."""
        raise NotImplementedError

    def choosing(self, entries: np.ndarray) -> Self:
        """Return a copy of the part with `entries` as its last controls."""
        return self.copy_with(entries=entries, values=self.actions.values_of(entries))

    def applied_to(self, drawn: Channel, earlier: Any = None) -> Channel:
        """Return the channel with the last controls applied. Reuse `earlier` if nothing has changed."""
        return drawn

    def advanced(self, before: State, result: StepResult, info: Info, advance: bool) -> Self:
        info["controls"] = self.values.copy()
        return self

    def user_arrays(self) -> Info:
        return {"controls": self.values}


def decisions_in(parts: tuple[Part, ...]) -> Decisions:
    """Return the last part of a game whose actions include controls."""
    part = parts[-1]
    assert isinstance(part, Decisions)
    return part


class ControlsPart(Decisions):
    """A user's `Controls`, with their state."""

    setting = "controls"
    reads = ("step_duration_s",)
    marker = features.CONTROLS
    features = (features.CONTROLS,)
    per_drop = ("state", "entries", "values")

    state: Any
    _first_state: Any
    _observed: np.ndarray

    def __init__(self, controls: Controls, scenario: Scenario) -> None:
        self._controls = controls
        self._scenario = scenario
        self._config = scenario.config
        self._network = network_of(scenario.config)
        self.actions = with_controls_of(controls, scenario.rules.actions_in(self._network))
        self.has_memory = overrides(controls, Controls, "advance")
        self._observes = overrides(controls, Controls, "observe")

    @cached_property
    def _num_observed(self) -> int:
        """F, the number of features that `observe` returns on a trial drop."""
        if not self._observes:
            return 0
        keys = draws.stream_keys(0, draws.VALIDATION, 0, 1)
        points_m = None
        if self._scenario.gains is None:
            points_m = DrawnChannel(Propagation(self._config, self._network, 1), keys).points_m
        return self._observe(self._start(keys, points_m), 1, None).shape[2]

    @property
    def user_features(self) -> int:  # type: ignore[override]
        return 0 if self.actions.has_controller else self._num_observed + self.actions.shape[1]

    @property
    def controller_features(self) -> int:  # type: ignore[override]
        return self._num_observed + self.actions.shape[1] if self.actions.has_controller else 0

    def _call(self, method: str, state: Any, *args: Any) -> Any:
        """Call a user's method with a copy of the state, so that the method may modify it."""
        function = getattr(self._controls, method)
        return call_user_function(f"controls' {method}", function, each_array(np.ndarray.copy, state), *args)

    def _name(self, method: str) -> str:
        return f"In the controls {reference_to(self._controls)}, the result of {method}"

    def _checked_state(self, method: str, state: Any, count: int) -> Any:
        def checked(value: Any) -> np.ndarray:
            try:
                array = np.array(as_numpy(value))
            except ValueError:  # its rows have different lengths
                array = np.array(None)
            if array.dtype.kind not in "fiubc" or array.shape[:1] != (count,):
                description = f"shape {array.shape}" if array.dtype.kind in "fiubc" else brief(value)
                raise InputError(
                    f"{self._name(method)} has {description}; return an array of numbers, or a dict of such "
                    f"arrays, with the {count} drops on the first axis."
                )
            if not (is_finite := np.isfinite(array)).all():
                raise InputError(f"{self._name(method)} has {array[~is_finite][0]}; return finite values.")
            return array

        return each_array(checked, state)

    def _start(self, keys: np.ndarray, points_m: np.ndarray | None) -> Any:
        config = self._config
        positions = None
        if points_m is not None:
            tx_m = points_m[:, self._network.links["owner"]]
            positions = Positions(
                tx_m, np.broadcast_to(points_m[:, None, config.num_ues :], tx_m.shape).copy()
            )
        numbers = Draws(keys, np.zeros(len(keys), np.int64), config.num_ues, _STATE_OFFSET)
        state = call_user_function("controls' start", self._controls.start, positions, config, numbers)
        return self._checked_state("start", state, len(keys))

    def _observe(self, state: Any, count: int, size: int | None) -> np.ndarray:
        lead = count, self.actions.shape[0]
        if not self._observes:
            return np.empty((*lead, 0))
        name = self._name("observe")
        observed = real_array(name, self._call("observe", state, self._config), kinds="fiub").astype(float)
        if observed.ndim != 3 or observed.shape[:2] != lead or size not in (None, observed.shape[2]):
            raise InputError(
                f"{name} has shape {observed.shape}; return shape (drops, owners, F) = "
                f"({lead[0]}, {lead[1]}, {'F' if size is None else size}), with the same F in every call."
            )
        if not (is_finite := abs(observed) <= features.UNBOUNDED).all():
            raise InputError(f"{name} has {observed[~is_finite][0]}; return finite values.")
        return observed

    def _in_state(self, state: Any, count: int) -> Self:
        return self.copy_with(state=state, _observed=self._observe(state, count, self._num_observed))

    def started(self, episodes: Episodes, mask: np.ndarray | None, clock: int, new: Channel) -> Self:
        """Return the part with new episodes on channel `new`, in all environments or those in `mask`."""
        count = len(episodes.keys)
        state = first = self._start(episodes.keys if mask is None else episodes.keys[mask], new.points_m)
        if mask is not None:
            self._check_shapes("start", state)
            state = _merged(self.state, first, mask)
            first = _merged(self._first_state, first, mask)
        part = self.copy_with(_first_state=first)._in_state(state, count)
        entries = part.default_entries(episodes.keys, clock - episodes.began)
        return part.choosing(
            entries if mask is None else np.where(mask[:, None, None], entries, self.entries)
        )

    def begun(self, episodes: Episodes, mask: np.ndarray | None) -> Self:
        """Restore the initial state of the episodes in `mask`. Only `started` draws a new initial state."""
        if mask is None:
            return self
        first = each_array(lambda array: array[mask], self._first_state)
        return self.copy_with(state=_merged(self.state, first, mask))

    def _check_shapes(self, method: str, state: Any) -> None:
        if _shapes(state) != _shapes(self.state):
            raise InputError(
                f"{self._name(method)} has the shapes {_shapes(state)} per drop, but the previous state had "
                f"{_shapes(self.state)}; always return the same keys and shapes."
            )

    def default_entries(self, keys: np.ndarray, steps: np.ndarray) -> np.ndarray:
        numbers = Draws(keys, steps, self._config.num_ues, _DEFAULT_OFFSET)
        result = self._call("default", self.state, self._config, numbers)
        return self.actions.checked_entries(self._name("default"), result, (len(keys),))

    def _gains(self, drawn: np.ndarray) -> np.ndarray:
        given = drawn.copy()
        gains = self._call("gains", self.state, self.values.copy(), given, self._config)
        if gains is not given:
            if gains is None:
                raise InputError(f"{self._name('gains')} is None; return the gains, shape (drops, K, L, L).")
            gains = real_array(self._name("gains"), gains).astype(float, order="C")
        if gains.shape != drawn.shape:
            raise InputError(
                f"{self._name('gains')} has shape {gains.shape}; return shape (drops, K, L, L) = "
                f"{drawn.shape}."
            )
        if not all_within(gains.ravel(), 0.0, _MAX_GAIN):
            where = np.argwhere(~((gains >= 0) & (gains <= _MAX_GAIN)))[0].tolist()
            raise InputError(
                f"{self._name('gains')} is {gains[*where]:g} at index {where}; return linear power gains "
                f"from 0 to {_MAX_GAIN:g}."
            )
        return gains

    def applied_to(self, drawn: Channel, earlier: Any = None) -> ControlledChannel:
        if (
            earlier
            and earlier.drawn is drawn
            and earlier.state is self.state
            and earlier.values is self.values
        ):
            return earlier
        gains = self._gains(drawn.gains)
        known = gains if drawn.known is drawn.gains else self._gains(drawn.known)
        return ControlledChannel(drawn, gains, known, self.state, self.values)

    def advanced(self, before: State, result: StepResult, info: Info, advance: bool) -> Self:
        super().advanced(before, result, info, advance)
        if not (advance and self.has_memory):
            return self
        settings = self._scenario.rules.reward_settings
        outcome = outcome_of(self._config, self._network, settings, before, result, info)
        # The random numbers of step 0 are reserved for `start`.
        numbers = Draws(before.episodes.keys, outcome.step + 1, self._config.num_ues, _STATE_OFFSET)
        returned = self._call("advance", self.state, outcome, self._config, numbers)
        state = self._checked_state("advance", returned, len(self.values))
        self._check_shapes("advance", state)
        return self._in_state(state, len(self.values))

    def write_features(self, rows: np.ndarray, columns: Mapping[Column, int]) -> None:
        if not self.actions.has_controller:
            owners = self.actions.owners
            first = columns[features.CONTROLS]
            middle = first + self._observed.shape[2]
            of_owners = rows[:, owners[0] : owners[0] + len(owners)]
            if middle > first:
                of_owners[..., first:middle] = self._observed
            of_owners[..., middle : middle + self.values.shape[2]] = self.values

    def controller_observations(self) -> np.ndarray:
        return np.concatenate([self._observed[:, 0], self.values[:, 0]], axis=1, dtype=np.float32)

    def user_arrays(self) -> Info:
        return {"controls": self.values, "controls_state": self.state}


def _merged(old: Any, new: Any, mask: np.ndarray) -> Any:
    """Return a state that has `new` for the environments in `mask`, and `old` for all others."""
    if isinstance(old, dict):
        return {name: _merged(old[name], new[name], mask) for name in old}
    if old is None:
        return None
    merged = old.astype(np.result_type(old, new))
    merged[mask] = new
    return merged


def random_entries(state: State) -> np.ndarray:
    """Return uniformly random controls for the next step, as entries of shape (B, owners, size)."""
    part = decisions_in(state.parts)
    uniform = Draws(state.episodes.keys, state.steps, 0, _POLICY_OFFSET).uniform(shape=part.actions.shape)
    return part.actions.entries_of(part.actions.values_of(2 * uniform - 1))
