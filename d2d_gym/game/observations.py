"""Observations: three built-in information levels, each extending the previous one, or a user's function."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Box

from d2d_gym.game import features
from d2d_gym.game.features import Column
from d2d_gym.game.state import Part, State, each_array
from d2d_gym.radio.arrays import read_only, real_array
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.measurement import interference_at_receivers
from d2d_gym.radio.network import Network
from d2d_gym.support.errors import InputError, check_choice, import_if_named, reference_to
from d2d_gym.support.signatures import check_takes

_FLOAT32 = np.dtype(np.float32)
_USERS_COLUMNS = features.USER_FEATURES, features.CONTROLS


class ObservationSettings(NamedTuple):
    """The settings of an observation.

    Attributes:
        parts: the game's parts.
        objective: the code of the objective in whose units the harm is given.
        part_features: the parts' features that the observation includes.
    """

    config: CellConfig
    network: Network
    parts: tuple[Part, ...]
    objective: int
    part_features: tuple[Column, ...]


class Observation:
    """Converts a state into F features for each of the A agents, or into one joint observation.

    Attributes:
        knows: the information level of a policy that uses this observation.
        channel_columns: the first index of each block of per-channel features. Empty if unknown.
        controller_size: the size of the controller's observation, if any. It ends the joint observation.
    """

    knows: str
    channel_columns: tuple[int, ...] = ()
    ue_size: int

    def __init__(self, settings: ObservationSettings) -> None:
        self._config = settings.config
        self._network = settings.network
        self.objective = settings.objective
        self.part_features = settings.part_features
        self._agents = settings.config.num_agents
        shown = (part for part in settings.parts if part.marker in self.part_features)
        self.controller_size = sum(part.controller_features for part in shown)

    @property
    def joint_size(self) -> int:
        return self._agents * self.ue_size + self.controller_size

    def space(self, per_ue: bool) -> Box:
        bounds = self._bounds(per_ue)
        return Box(-bounds, bounds, (self.ue_size if per_ue else self.joint_size,), np.float32)

    def _bounds(self, per_ue: bool) -> Any:
        """Return the upper bound of each feature, or one bound for all features."""
        return features.UNBOUNDED

    def validate(self, state: State) -> State:
        """Return `state`. Raise `InputError` if a user's observation function fails on it."""
        return state

    def ue_observations(self, state: State) -> np.ndarray:
        """Return each UE's features in a new array, shape (B, A, F)."""
        raise NotImplementedError

    def flat(self, state: State) -> np.ndarray:
        """Return the joint observations of the whole batch, flattened into a new array."""
        observations = self.ue_observations(state)
        return self._joined(state, observations) if self.controller_size else observations.ravel()

    def _joined(self, state: State, observations: np.ndarray, *more: np.ndarray) -> np.ndarray:
        """Concatenate the UEs' observations, `more` and any controller's observation, drop by drop."""
        of_controller = [state.parts[-1].controller_observations()] if self.controller_size else []
        return np.hstack([observations.reshape(len(observations), -1), *more, *of_controller]).ravel()

    def controller_space(self) -> Box:
        return Box(-features.UNBOUNDED, features.UNBOUNDED, (self.controller_size,), np.float32)

    def joint(self, state: State) -> np.ndarray:
        """Return the joint observations, shape (B, joint_size)."""
        return self.flat(state).reshape(len(state.rate), -1)

    def ue_observations_in(self, joint: np.ndarray) -> np.ndarray:
        """Extract the UE observations (B, A, F) from joint observations."""
        return joint[:, : self._agents * self.ue_size].reshape(len(joint), self._agents, -1)

    def includes(self, other: "Observation") -> bool:
        """Whether each UE's observation starts with that UE's observation under `other`."""
        return isinstance(self, type(other))


class Local(Observation):
    """A UE's information in Zhou et al.: its direct gains, measured interference and last action."""

    knows = "local"
    _harm_blocks = 0

    def __init__(self, settings: ObservationSettings) -> None:
        super().__init__(settings)
        network = settings.network
        channels = len(network.links)
        self._work = 6 * network.links.size
        first = len(features.BLOCKS) * channels + len(features.SCALARS)
        widths = {part.marker: part.user_features for part in settings.parts if part.marker in _USERS_COLUMNS}
        sizes = [widths.get(name, name.width(channels)) for name in self.part_features]
        starts = list(accumulate(sizes, initial=first))
        self._part_columns = dict(zip(self.part_features, starts, strict=False))
        self._shown_parts = [
            index for index, part in enumerate(settings.parts) if part.marker in self.part_features
        ]
        self._constraints_vary = any(features.PRESENT_LIMIT in part.features for part in settings.parts)
        self._harm_column = starts[-1]
        # The columns that a user's code fills are contiguous.
        user_indices = [index for index, name in enumerate(self.part_features) if name in widths]
        self._user_columns = (
            slice(starts[user_indices[0]], starts[user_indices[-1] + 1]) if user_indices else slice(0, 0)
        )
        blocks = [block * channels for block in features.BLOCKS]
        blocks += [start for name, start in self._part_columns.items() if name.per_channel]
        self.channel_columns = (*blocks, *[self._harm_column] * self._harm_blocks)
        self.ue_size = self._harm_column + self._harm_blocks * channels
        self._blank = features.blank_observations(network, self.ue_size)
        self._shape = (1, *self._blank.shape)
        self._columns = features.new_columns(network, 1)

    def _bounds(self, per_ue: bool) -> Any:
        of_controller = 0 if per_ue else self.controller_size
        if self._user_columns.start == self._user_columns.stop and not of_controller:
            return features.BOUND
        bounds = np.full(self.ue_size if per_ue else self.joint_size, features.BOUND, np.float32)
        size = self._blank.shape[1]
        ue_bounds = bounds[: size if per_ue else size * self._agents].reshape(-1, size)
        ue_bounds[:, self._user_columns] = features.UNBOUNDED
        bounds[len(bounds) - of_controller :] = features.UNBOUNDED
        return bounds

    def ue_observations(self, state: State) -> np.ndarray:
        network = self._network
        known = state.channel.known
        count = len(state.rate)
        powers_w = state.powers_w
        interference_noise_w = state.interference_noise_w
        blank = self._blank
        if self._shape[0] != count:
            self._columns = features.new_columns(network, count)
            self._shape = (count, *self._blank.shape)
        observations = np.empty(self._shape, _FLOAT32)
        features.write_local(
            count,
            self._work,
            network,
            blank,
            self._columns,
            known,
            powers_w,
            interference_noise_w,
            state.rate,
            observations,
        )
        if self._constraints_vary:
            limit_column = self._part_columns.get(features.PRESENT_LIMIT, 0)
            features.write_constraints(count, 20, network, state.constraints, limit_column, observations)
        for index in self._shown_parts:
            state.parts[index].write_features(observations, self._part_columns)
        if self._harm_blocks:
            work = self._work + known.size // count
            last_step = state.constraints.weight, known, powers_w, interference_noise_w, state.rate
            features.write_harm(
                count, work, network, *last_step, self.objective, self._harm_column, observations
            )
        return observations if self._agents == len(blank) else observations[:, : self._agents].copy()


class Neighbours(Local):
    """The local observation, plus the harm that the UE causes on each channel, reported by its neighbours."""

    knows = "neighbours"
    _harm_blocks = 1


class Global(Neighbours):
    """The `neighbours` observation, plus all known gains. A joint observation holds one copy of the gains."""

    knows = "global"

    def __init__(self, settings: ObservationSettings) -> None:
        super().__init__(settings)
        network = settings.network
        self._gains_size = network.links.size * network.links.shape[1]
        self.ue_size += self._gains_size

    @property
    def joint_size(self) -> int:
        return self._agents * self._blank.shape[1] + self._gains_size + self.controller_size

    def ue_observations(self, state: State) -> np.ndarray:
        return self.ue_observations_in(self.joint(state))

    def flat(self, state: State, gains: np.ndarray | None = None) -> np.ndarray:
        """Return the flattened joint observations. If given, `gains` replaces the known gains."""
        observations = super().ue_observations(state)
        gains = state.channel.known if gains is None else gains
        return self._joined(state, observations, features.gain_features(self._network, gains))

    def ue_observations_in(self, joint: np.ndarray) -> np.ndarray:
        end = self._agents * self._blank.shape[1]
        observations = joint[:, :end].reshape(len(joint), self._agents, -1)
        gains = joint[:, None, end : end + self._gains_size]
        return np.concatenate(
            [observations, np.broadcast_to(gains, (*observations.shape[:2], self._gains_size))], axis=-1
        )


@dataclass(frozen=True)
class Known:
    """The argument of a custom observation function: what the UEs know in B drops. The arrays are read-only.

    Attributes:
        gains: the CSI, which may be delayed or noisy. Shape (B, K, L, L).
        interference_w: the interference at each receiver in the last step, without noise. Shape (B, K, L).
        powers: the powers of the last step in watts, shape (B, K, L).
        rate: each UE's last rate, shape (B, U).
        step: the number of steps taken so far in each episode, shape (B,).
        state: the state of the `Dynamics`, if there is one. Shape (B, U, n).
        backlog_bits, time_left_s: with traffic, each UE's queued bits and the time left for its oldest
            packet, (B, U).
        battery_j, harvesting: with a battery, its charge and whether the harvester is on, (B, U).
        rate_so_far, energy_so_far_j: with `average="episode"`, each UE's totals, (B, U).
        controls, controls_state: the last controls, shape (B, owners, size), and their state.
        offset_db, tries: with `link="nr"`, each link's offset and the number of transmissions of its pending
            block, (B, K, L).
        threshold_sinr, combined_sinr: the pending block's SINR threshold and accumulated SINR, or 0.
    """

    config: CellConfig
    gains: np.ndarray
    interference_w: np.ndarray
    powers: np.ndarray
    rate: np.ndarray
    step: np.ndarray
    state: np.ndarray | None = None
    backlog_bits: np.ndarray | None = None
    time_left_s: np.ndarray | None = None
    battery_j: np.ndarray | None = None
    harvesting: np.ndarray | None = None
    rate_so_far: np.ndarray | None = None
    energy_so_far_j: np.ndarray | None = None
    controls: np.ndarray | None = None
    controls_state: Any = None
    offset_db: np.ndarray | None = None
    tries: np.ndarray | None = None
    threshold_sinr: np.ndarray | None = None
    combined_sinr: np.ndarray | None = None


class Custom(Observation):
    """A user's function of `Known`. It is called once per state, and its first result determines F."""

    knows = "global"
    ue_size = 0

    def __init__(self, settings: ObservationSettings, function: Callable[[Known], Any]) -> None:
        super().__init__(settings)
        self.function = function
        self._last: tuple[State, np.ndarray] | None = None

    def validate(self, state: State) -> State:
        self.ue_observations(state)
        return state

    def ue_observations(self, state: State) -> np.ndarray:
        if self._last is None or self._last[0] is not state:
            interference_w = interference_at_receivers(state.last_gains, state.powers_w)
            arrays = [state.channel.known, interference_w, state.powers_w, state.rate]
            of_parts = each_array(read_only, state.user_arrays())
            result = self.function(Known(self._config, *map(read_only, [*arrays, state.steps]), **of_parts))
            self._last = state, self._checked(result, state.rate.shape)
        return self._last[1][:, : self._agents].copy()

    def _checked(self, result: Any, lead: tuple[int, ...]) -> np.ndarray:
        name = f"The observation {reference_to(self.function)}"
        observations = real_array(f"{name}'s result", result, kinds="fiub")
        if (
            observations.ndim != 3
            or observations.shape[:2] not in (lead, (lead[0], self._agents))
            or not observations.size
        ):
            raise InputError(
                f"{name} returned shape {observations.shape}; return shape (drops, UEs, features) = "
                f"{lead} + (F,)."
            )
        if self.ue_size not in (0, observations.shape[2]):
            raise InputError(
                f"{name} returned {observations.shape[2]} features per UE, but {self.ue_size} in its first "
                "call. The observation space cannot change, so always return the same number of features."
            )
        if not (finite := abs(observations.astype(float)) <= features.UNBOUNDED).all():
            drop, ue, feature = np.argwhere(~finite)[0]
            raise InputError(
                f"{name} returned {observations[drop, ue, feature]} for feature {feature} of "
                f"{self._config.ue_names[ue]}; return finite values. At a reset, powers and rates are 0."
            )
        self.ue_size = observations.shape[2]
        return observations.astype(np.float32, order="C")

    def includes(self, other: Observation) -> bool:
        return isinstance(other, Custom) and other.function == self.function


LEVELS: dict[str, type[Observation]] = {"local": Local, "neighbours": Neighbours, "global": Global}
# The information levels, from least to most. An oracle knows the true gains of the current step.
KNOWLEDGE = ("nothing", "local", "local-in-turn", "neighbours", "neighbours-in-turn", "global", "oracle")
# When UEs act in turn, each measures the interference from those that already acted in this step.
IN_TURN = {"local": "local-in-turn", "neighbours": "neighbours-in-turn"}
Level = str | Callable[[Known], Any]


def check_level(level: Any) -> Level:
    """Return a built-in level's name, or a function, which may be given as `module:function`."""
    level = import_if_named(level)
    if not callable(level):
        return check_choice("observation", level, LEVELS)
    check_takes("observation", level, "state")
    return level


def observation_for(settings: ObservationSettings, level: Level) -> Observation:
    return LEVELS[level](settings) if isinstance(level, str) else Custom(settings, level)
