"""The state of a game. Each step creates a new state, so a failed step leaves the old one intact."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from d2d_gym.game.features import Column
from d2d_gym.game.objectives import Constraints
from d2d_gym.game.step import Info, StepResult, info_of
from d2d_gym.radio.channel import Channel


def each_array(function: Callable[[Any], Any], state: Any) -> Any:
    """Apply a function to each array in a state, which is None, an array or a dict of those."""
    if isinstance(state, dict):
        return {name: each_array(function, value) for name, value in state.items()}
    return None if state is None else function(state)


@dataclass(slots=True)
class Episodes:
    """The current episode of each environment in a batch. The arrays have shape (B,).

    Attributes:
        keys: the random key that identifies each episode's drop.
        began: the value of the clock when each episode started.
        seeds, drawn: each environment's seed, and the number of drops that it has drawn since seeding.
        recording: the gains that the caller supplied, if all episodes started on them together.
        closed: whether arrivals stop early, so that every packet is delivered or dropped within the episode.
    """

    keys: np.ndarray
    began: np.ndarray
    seeds: np.ndarray
    drawn: np.ndarray
    recording: np.ndarray | None = None
    closed: bool = False


class Gauge(NamedTuple):
    """The data for rendering a part in one drop.

    Attributes:
        label, values, top: a bar for each UE, shape (U,), on an axis from 0 to `top`.
        texts: a description of each UE's state, for text rendering.
        marks: a second quantity, with NaN for a UE that has no value.
        qos_met: whether each UE meets its QoS, shape (U,), if the part decides that.
        link_labels: a short text for each UE and channel, shape (U, K).
    """

    label: str
    values: np.ndarray
    top: float
    texts: list[str]
    marks: "Gauge | None" = None
    qos_met: np.ndarray | None = None
    link_labels: np.ndarray | None = None


class Totals:
    """The totals that a part accumulates while a batch of episodes is scored.

    Attributes:
        delays: how many packets were delivered after 0, 1, 2, ... steps, if the part has packets.
    """

    delays: np.ndarray | None = None

    def add(self, constraints: Constraints, info: Info) -> None:
        """Add one step to the totals."""

    def per_ue(self, part: Any, means: Info, steps: np.ndarray) -> Info:
        """Return results (B, U) that replace `means` over each UE's `steps`. `part` is the final part."""
        return {}

    def per_episode(self, groups: Mapping[str, np.ndarray]) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Return additional metrics (B,), each with the number of samples that it averages."""
        return {}


class Part:
    """A component that carries state from step to step, such as the queues. A step returns a new object.

    Attributes:
        setting: the name of the setting that enables the part.
        reads: the `CellConfig` fields that have an effect only through a part.
        features: the columns that the part adds to a UE's observation.
        marker: a column in `features` that no other part has.
        user_features: the number of columns that its `marker` occupies, if a user's code decides that.
        controller_features: the size of the controller's observation, if the part has a controller.
        has_memory: whether an action can change later steps through the part.
        per_drop: the names of the attributes that hold its state, with the drops on their first axis.
        sets_rewards: whether the part decides the rewards and the QoS, which then depend on earlier steps.
        is_optional: whether a policy that was made without the part can still run.
        kept_per_episode: the number of values that `totals` stores for each episode.
    """

    setting: str
    reads: tuple[str, ...] = ()
    features: tuple[Column, ...] = ()
    marker: Column
    user_features = 0
    controller_features = 0
    has_memory = True
    per_drop: tuple[str, ...] = ()
    sets_rewards = False
    is_optional = True
    kept_per_episode = 0

    def copy_with(self, **changes: Any) -> Self:
        """Return a shallow copy with the given attributes replaced."""
        other = object.__new__(type(self))
        other.__dict__ = self.__dict__ | changes
        return other

    def begun(self, episodes: Episodes, mask: np.ndarray | None) -> Self:
        """Return the part at the start of `episodes`, in all environments or only those in `mask` (B,)."""
        raise NotImplementedError

    def constrain(self, constraints: Constraints) -> Constraints:
        """Return the next step's limits, minimum rates and weights, given those of the earlier parts."""
        return constraints

    def advanced(self, before: "State", result: StepResult, info: Info, advance: bool) -> Self:
        """Add the part's results to `info`. Return the updated part, or `self` if `advance` is false.

        A part may overwrite arrays in `info`, some of which `result` shares. Later code must read `info`.
        """
        raise NotImplementedError

    def blank(self, before: "State", result: StepResult, info: Info) -> None:
        """Add arrays with the names and shapes of the part's results to `info`."""
        self.advanced(before, result, info, False)

    def write_features(self, rows: np.ndarray, columns: Mapping[Column, int]) -> None:
        """Write the part's features into the observations (B, U, F), at the indices in `columns`."""

    def controller_observations(self) -> np.ndarray:
        """Return the controller's observations in a new array, shape (B, controller_features)."""
        raise NotImplementedError

    def user_arrays(self) -> Info:
        """Return the arrays that are passed to a user's functions, by name."""
        return {}

    def demands(self, ues: np.ndarray) -> np.ndarray:
        """Return `ues` (B, U) with the rates that a best response should aim at."""
        return ues

    def measured(self, info: Info) -> Info:
        """Return each step's `rate`, `consumed_power_w` or `qos_met`, if the part redefines them."""
        return {}

    def totals(self) -> Totals:
        """Return new totals for the score."""
        return Totals()

    def notes(self, is_measured: Mapping[str, bool]) -> list[str]:
        """Return notes for the report, given which of the report's keys have a value."""
        return []

    def gauge(self, index: int) -> Gauge | None:
        """Return the values to render for one drop, or None."""
        return None


@dataclass(slots=True)
class State:
    """A batch of B episodes between two steps.

    Attributes:
        channel, parts, constraints: the conditions of the next step.
        powers_w, interference_noise_w: the powers and interference plus noise of the last step, (B, K, L).
        rate: each UE's rate in the last step, shape (B, U).
        last_gains, last_constraints, joint: the inputs of the last step. An episode starts with silence.
    """

    episodes: Episodes
    clock: int
    channel: Channel
    parts: tuple[Part, ...]
    constraints: Constraints
    powers_w: np.ndarray
    interference_noise_w: np.ndarray
    rate: np.ndarray
    last_gains: np.ndarray
    last_constraints: Constraints
    joint: np.ndarray

    @property
    def steps(self) -> np.ndarray:
        """The number of steps taken so far in each episode, shape (B,)."""
        return self.clock - self.episodes.began

    def user_arrays(self) -> Info:
        """Return the parts' arrays that are passed to a user's functions, by name."""
        return {name: array for part in self.parts for name, array in part.user_arrays().items()}

    def with_channel(self, channel: Channel, parts: tuple[Part, ...]) -> "State":
        last_step = (
            self.powers_w,
            self.interference_noise_w,
            self.rate,
            self.last_gains,
            self.last_constraints,
        )
        return State(self.episodes, self.clock, channel, parts, self.constraints, *last_step, self.joint)

    def info_if(self, result: StepResult) -> Info:
        """Return the info of a hypothetical step, without advancing the state."""
        # Parts write into the info's arrays, and a hypothetical step shares some arrays with the real one.
        info = {name: array.copy() for name, array in info_of(result).items()}
        for part in self.parts:
            part.advanced(self, result, info, False)
        return info
