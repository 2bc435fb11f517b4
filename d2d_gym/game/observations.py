"""What the UEs observe: three built-in levels, each beginning with the one below it, or a user's function."""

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
        parts: those of the game.
        objective: the one in whose units the harm is given.
        part_features: the names of the parts' features that it shows.
    """

    config: CellConfig
    network: Network
    parts: tuple[Part, ...]
    objective: int
    part_features: tuple[Column, ...]


class Observation:
    """A way to turn a state into F features for each of the A agents, or into one joint observation.

    Attributes:
        knows: what a policy that is shown its rows can know.
        channel_columns: where each block of one value per channel begins; empty if that is not known.
        controller_size: the size of any controller's observation, with which the joint one ends.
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
        """Return the most that each feature can be, or one bound for all."""
        return features.UNBOUNDED

    def validate(self, state: State) -> State:
        """Return `state`. Raise `InputError` if a user's observation function fails on it."""
        return state

    def ue_observations(self, state: State) -> np.ndarray:
        """Return each UE's features in a new array, shape (B, A, F)."""
        raise NotImplementedError

    def flat(self, state: State) -> np.ndarray:
        """Return the joint observations of the whole batch, end to end, in a new array."""
        rows = self.ue_observations(state)
        return self._joined(state, rows) if self.controller_size else rows.ravel()

    def _joined(self, state: State, rows: np.ndarray, *more: np.ndarray) -> np.ndarray:
        """Return the UEs' rows, `more` and any controller's observation, for each drop in turn."""
        of_controller = [state.parts[-1].controller_observations()] if self.controller_size else []
        return np.hstack([rows.reshape(len(rows), -1), *more, *of_controller]).ravel()

    def controller_space(self) -> Box:
        return Box(-features.UNBOUNDED, features.UNBOUNDED, (self.controller_size,), np.float32)

    def joint(self, state: State) -> np.ndarray:
        """Return the joint observations, shape (B, joint_size)."""
        return self.flat(state).reshape(len(state.rate), -1)

    def ue_observations_in(self, joint: np.ndarray) -> np.ndarray:
        """Return the rows (B, A, F) that joint observations hold."""
        return joint[:, : self._agents * self.ue_size].reshape(len(joint), self._agents, -1)

    def includes(self, other: "Observation") -> bool:
        """Whether each row begins with the row of `other`."""
        return isinstance(self, type(other))


class Local(Observation):
    """What the paper's UE knows: its own gains, the interference that it hears, and its own last move."""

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
            place for place, part in enumerate(settings.parts) if part.marker in self.part_features
        ]
        self._constraints_vary = any(features.PRESENT_LIMIT in part.features for part in settings.parts)
        self._harm_column = starts[-1]
        # The columns that a user's code fills are next to each other.
        of_users = [place for place, name in enumerate(self.part_features) if name in widths]
        self._own_columns = slice(starts[of_users[0]], starts[of_users[-1] + 1]) if of_users else slice(0, 0)
        blocks = [block * channels for block in features.BLOCKS]
        blocks += [start for name, start in self._part_columns.items() if name.per_channel]
        self.channel_columns = (*blocks, *[self._harm_column] * self._harm_blocks)
        self.ue_size = self._harm_column + self._harm_blocks * channels
        self._blank = features.blank_observations(network, self.ue_size)
        self._shape = (1, *self._blank.shape)
        self._columns = features.new_columns(network, 1)

    def _bounds(self, per_ue: bool) -> Any:
        of_controller = 0 if per_ue else self.controller_size
        if self._own_columns.start == self._own_columns.stop and not of_controller:
            return features.BOUND
        bounds = np.full(self.ue_size if per_ue else self.joint_size, features.BOUND, np.float32)
        size = self._blank.shape[1]
        rows = bounds[: size if per_ue else size * self._agents].reshape(-1, size)
        rows[:, self._own_columns] = features.UNBOUNDED
        bounds[len(bounds) - of_controller :] = features.UNBOUNDED
        return bounds

    def ue_observations(self, state: State) -> np.ndarray:
        network = self._network
        known = state.channel.known
        count = len(state.rate)
        powers_w = state.powers_w
        heard_w = state.interference_noise_w
        blank = self._blank
        if self._shape[0] != count:
            self._columns = features.new_columns(network, count)
            self._shape = (count, *self._blank.shape)
        rows = np.empty(self._shape, _FLOAT32)
        features.write_local(
            count, self._work, network, blank, self._columns, known, powers_w, heard_w, state.rate, rows
        )
        if self._constraints_vary:
            limit_column = self._part_columns.get(features.PRESENT_LIMIT, 0)
            features.write_constraints(count, 20, network, state.constraints, limit_column, rows)
        for place in self._shown_parts:
            state.parts[place].write_features(rows, self._part_columns)
        if self._harm_blocks:
            work = self._work + known.size // count
            last_step = state.constraints.weight, known, powers_w, heard_w, state.rate
            features.write_harm(count, work, network, *last_step, self.objective, self._harm_column, rows)
        return rows if self._agents == len(blank) else rows[:, : self._agents].copy()


class Neighbours(Local):
    """The local observation, and the harm that the UE does on each channel, as its neighbours report it."""

    knows = "neighbours"
    _harm_blocks = 1


class Global(Neighbours):
    """The neighbours' observation, and all known gains. The joint observation has those once, at its end."""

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
        """Return the joint observations, end to end. `gains` replaces the known gains in them."""
        rows = super().ue_observations(state)
        gains = state.channel.known if gains is None else gains
        return self._joined(state, rows, features.gain_features(self._network, gains))

    def ue_observations_in(self, joint: np.ndarray) -> np.ndarray:
        end = self._agents * self._blank.shape[1]
        rows = joint[:, :end].reshape(len(joint), self._agents, -1)
        gains = joint[:, None, end : end + self._gains_size]
        return np.concatenate([rows, np.broadcast_to(gains, (*rows.shape[:2], self._gains_size))], axis=-1)


@dataclass(frozen=True)
class Known:
    """What an observation function is given: B drops, as the UEs know them. The arrays are read-only.

    Attributes:
        gains: as the UEs know them, shape (B, K, L, L).
        interference_w: what each receiver heard in the last step, without noise, shape (B, K, L).
        powers: the last move in watts, shape (B, K, L).
        rate: each UE's last rate, shape (B, U).
        step: the moves made so far in each episode, shape (B,).
        state: that of any `Dynamics`, shape (B, U, n).
        backlog_bits, time_left_s: under traffic, each UE's queue and the time of its oldest packet, (B, U).
        battery_j, harvesting: with a battery, its charge and whether the harvester is on, (B, U).
        rate_so_far, energy_so_far_j: under `average="episode"`, each UE's totals, (B, U).
        controls, controls_state: the last controls, shape (B, owners, size), and their state.
        offset_db, tries: under `link="nr"`, each link's offset and the tries of its pending block, (B, K, L).
        threshold_sinr, combined_sinr: that block's threshold and the SINR that it has gathered, or 0.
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
    """A user's function of `Known`. It is called once for each state, and its first answer sets F."""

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
            heard_w = interference_at_receivers(state.last_gains, state.powers_w)
            arrays = [state.channel.known, heard_w, state.powers_w, state.rate]
            of_parts = each_array(read_only, state.shown())
            answer = self.function(Known(self._config, *map(read_only, [*arrays, state.steps]), **of_parts))
            self._last = state, self._checked(answer, state.rate.shape)
        return self._last[1][:, : self._agents].copy()

    def _checked(self, answer: Any, lead: tuple[int, ...]) -> np.ndarray:
        name = f"The observation {reference_to(self.function)}"
        rows = real_array(f"{name}'s result", answer, kinds="fiub")
        if rows.ndim != 3 or rows.shape[:2] not in (lead, (lead[0], self._agents)) or not rows.size:
            raise InputError(f"{name} gave shape {rows.shape}; return (drops, UEs, features): {lead} + (F,).")
        if self.ue_size not in (0, rows.shape[2]):
            raise InputError(
                f"{name} gave {rows.shape[2]} features per UE after {self.ue_size} at first; an observation "
                "space cannot change, so always return as many."
            )
        if not (finite := abs(rows.astype(float)) <= features.UNBOUNDED).all():
            drop, ue, feature = np.argwhere(~finite)[0]
            raise InputError(
                f"{name} gave {rows[drop, ue, feature]} for feature {feature} of "
                f"{self._config.ue_names[ue]}; return finite values. At a reset, powers and rates are 0."
            )
        self.ue_size = rows.shape[2]
        return rows.astype(np.float32, order="C")

    def includes(self, other: Observation) -> bool:
        return isinstance(other, Custom) and other.function == self.function


LEVELS: dict[str, type[Observation]] = {"local": Local, "neighbours": Neighbours, "global": Global}
# What a policy may know, from least to most. An oracle has the true gains of the step that it plays.
KNOWLEDGE = ("nothing", "local", "local-in-turn", "neighbours", "neighbours-in-turn", "global", "oracle")
# A UE that moves in turn hears the moves that the UEs before it made in this step.
IN_TURN = {"local": "local-in-turn", "neighbours": "neighbours-in-turn"}
Level = str | Callable[[Known], Any]


def check_level(level: Any) -> Level:
    """Return a built-in level's name, or a function. That may be given as `module:function`."""
    level = import_if_named(level)
    if not callable(level):
        return check_choice("observation", level, LEVELS)
    check_takes("observation", level, "state")
    return level


def observation_for(settings: ObservationSettings, level: Level) -> Observation:
    return LEVELS[level](settings) if isinstance(level, str) else Custom(settings, level)
