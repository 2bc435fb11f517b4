"""What the UEs observe: three built-in levels, each beginning with the one below it, or a user's function."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Box

from d2d_gym.game import features
from d2d_gym.game.state import State
from d2d_gym.game.traffic import Packets
from d2d_gym.radio.arrays import read_only, real_array
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.measurement import interference_at_receivers
from d2d_gym.radio.network import Network
from d2d_gym.support.errors import InputError, check_choice, import_object, reference_to

_FLOAT32 = np.dtype(np.float32)


class ObservationSettings(NamedTuple):
    """The settings of an observation. Interference is `as_heard` in the last move, or else recomputed."""

    config: CellConfig
    network: Network
    has_queues: bool
    as_heard: bool
    objective: int


class Observation:
    """A part that turns a state into F features for each of the A agents, or into one joint observation.

    Attributes:
        knows: what a policy that is shown its rows can know.
        channel_columns: where each block of one value per channel begins; empty if that is not known.
    """

    knows: str
    bound = features.BOUND
    channel_columns: tuple[int, ...] = ()
    row_size: int

    def __init__(self, settings: ObservationSettings) -> None:
        self._config, self._network, self._has_queues, self._as_heard, self.objective = settings
        self._agents = settings.config.num_agents

    @property
    def joint_size(self) -> int:
        return self._agents * self.row_size

    def space(self, per_ue: bool) -> Box:
        return Box(-self.bound, self.bound, (self.row_size if per_ue else self.joint_size,), np.float32)

    def validate(self, state: State) -> State:
        """Return `state`. Raise `InputError` if a user's observation function fails on it."""
        return state

    def rows(self, state: State) -> np.ndarray:
        """Return each UE's features in a new array, shape (B, A, F)."""
        raise NotImplementedError

    def flat(self, state: State) -> np.ndarray:
        """Return the joint observations of the whole batch, end to end, in a new array."""
        return self.rows(state).ravel()

    def joint(self, state: State) -> np.ndarray:
        """Return the joint observations, shape (B, joint_size)."""
        return self.flat(state).reshape(len(state.rate), -1)

    def rows_in(self, joint: np.ndarray) -> np.ndarray:
        """Return the rows (B, A, F) that joint observations hold."""
        return joint.reshape(len(joint), self._agents, -1)

    def includes(self, other: "Observation") -> bool:
        """Whether each row begins with the row of `other`."""
        return isinstance(self, type(other))


class Local(Observation):
    """What the paper's UE knows: its own gains, the interference that it hears, and its own last move."""

    knows, _harm_blocks = "local", 0

    def __init__(self, settings: ObservationSettings) -> None:
        super().__init__(settings)
        network = settings.network
        channels, self._work = len(network.links), 6 * network.links.size
        self._scalars_column = len(features.BLOCKS) * channels
        scalars = len(features.SCALARS) + len(features.QUEUE_SCALARS) * settings.has_queues
        self._harm_column = self._scalars_column + scalars
        blocks = [block * channels for block in features.BLOCKS]
        self.channel_columns = (*blocks, *[self._harm_column] * self._harm_blocks)
        self.row_size = self._harm_column + self._harm_blocks * channels
        self._blank = features.blank_rows(network, self.row_size)
        self._shape, self._columns = (1, *self._blank.shape), features.new_columns(network, 1)

    def rows(self, state: State) -> np.ndarray:
        network, known, count = self._network, state.channel.known, len(state.rate)
        powers_w, heard_w, blank, work = state.powers_w, state.interference_noise_w, self._blank, self._work
        if recompute := known is not state.played_on and not self._as_heard:
            heard_w, work = np.empty(powers_w.shape), work + known.size // count
        if self._shape[0] != count:
            self._shape, self._columns = (count, *self._blank.shape), features.new_columns(network, count)
        rows = np.empty(self._shape, _FLOAT32)
        features.write_local(
            count, work, network, blank, self._columns, known, powers_w, heard_w, recompute, state.rate, rows
        )
        if self._has_queues:
            traffic: Any = state.traffic
            bits_per_rate = traffic.model.bits_per_rate
            features.write_queues(count, 20, self._scalars_column, bits_per_rate, traffic.queues, rows)
        if self._harm_blocks:
            work, seen = self._work + known.size // count, (known, powers_w, heard_w)
            features.write_harm(
                count, work, network, *seen, state.rate, self.objective, self._harm_column, rows
            )
        return rows if self._agents == len(blank) else rows[:, : self._agents].copy()


class Neighbours(Local):
    """The local observation, and the harm that the UE does on each channel, as its neighbours report it."""

    knows, _harm_blocks = "neighbours", 1


class Global(Neighbours):
    """The neighbours' observation, and all known gains. The joint observation has those once, at its end."""

    knows = "global"

    def __init__(self, settings: ObservationSettings) -> None:
        super().__init__(settings)
        network = settings.network
        self._gains_size = network.links.size * network.links.shape[1]
        self.row_size += self._gains_size

    @property
    def joint_size(self) -> int:
        return self._agents * self._blank.shape[1] + self._gains_size

    def rows(self, state: State) -> np.ndarray:
        return self.rows_in(self.joint(state))

    def flat(self, state: State, gains: np.ndarray | None = None) -> np.ndarray:
        """Return the joint observations, end to end. `gains` replaces the known gains in them."""
        rows, gains = super().rows(state), state.channel.known if gains is None else gains
        return np.hstack([rows.reshape(len(rows), -1), features.gain_features(self._network, gains)]).ravel()

    def rows_in(self, joint: np.ndarray) -> np.ndarray:
        rows, gains = super().rows_in(joint[:, : -self._gains_size]), joint[:, None, -self._gains_size :]
        return np.concatenate([rows, np.broadcast_to(gains, (*rows.shape[:2], self._gains_size))], axis=-1)


@dataclass(frozen=True)
class Known:
    """What an observation function is given: B drops, as the UEs know them. The arrays are read-only.

    Attributes:
        gains: as the UEs know them, shape (B, K, L, L).
        interference_w: as the setting `interference_feature` says, without noise, shape (B, K, L).
        powers: the last move in watts, shape (B, K, L).
        rate: each UE's last rate, shape (B, U).
        backlog_bits, time_left_s: under traffic, each UE's queue and the time of its oldest packet, (B, U).
    """

    config: CellConfig
    gains: np.ndarray
    interference_w: np.ndarray
    powers: np.ndarray
    rate: np.ndarray
    backlog_bits: np.ndarray | None = None
    time_left_s: np.ndarray | None = None


class Custom(Observation):
    """A user's function of `Known`. It is called once for each state, and its first answer sets F."""

    knows, bound, row_size = "global", float(np.finfo(np.float32).max), 0

    def __init__(self, settings: ObservationSettings, function: Callable[[Known], Any]) -> None:
        super().__init__(settings)
        self.function = function
        self._last: tuple[State, np.ndarray] | None = None

    def validate(self, state: State) -> State:
        self.rows(state)
        return state

    def rows(self, state: State) -> np.ndarray:
        if self._last is None or self._last[0] is not state:
            known = state.channel.known
            heard_on = state.played_on if self._as_heard else known
            arrays = [known, interference_at_receivers(heard_on, state.powers_w), state.powers_w, state.rate]
            if isinstance(traffic := state.traffic, Packets):
                queues = traffic.queues
                arrays += [queues["backlog_bits"].copy(), queues["steps_left"] * traffic.model.step_s]
            answer = self.function(Known(self._config, *map(read_only, arrays)))
            self._last = state, self._checked(answer, state.rate.shape)
        return self._last[1][:, : self._agents].copy()

    def _checked(self, answer: Any, lead: tuple[int, ...]) -> np.ndarray:
        name = f"The observation {reference_to(self.function)}"
        rows = real_array(f"{name}'s result", answer, kinds="fiub")
        if rows.ndim != 3 or rows.shape[:2] not in (lead, (lead[0], self._agents)) or not rows.size:
            raise InputError(f"{name} gave shape {rows.shape}; return (drops, UEs, features): {lead} + (F,).")
        if self.row_size not in (0, rows.shape[2]):
            raise InputError(
                f"{name} gave {rows.shape[2]} features per UE after {self.row_size} at first; an observation "
                "space cannot change, so always return as many."
            )
        if not (finite := abs(rows.astype(float)) <= self.bound).all():
            drop, ue, feature = np.argwhere(~finite)[0]
            raise InputError(
                f"{name} gave {rows[drop, ue, feature]} for feature {feature} of "
                f"{self._config.ue_names[ue]}; return finite values. At a reset, powers and rates are 0."
            )
        self.row_size = rows.shape[2]
        return rows.astype(np.float32, order="C")

    def includes(self, other: Observation) -> bool:
        return isinstance(other, Custom) and other.function == self.function


LEVELS: dict[str, type[Observation]] = {"local": Local, "neighbours": Neighbours, "global": Global}
Level = str | Callable[[Known], Any]


def check_level(level: Any) -> Level:
    """Return a built-in level's name, or a function. That may be given as `module:function`."""
    if isinstance(level, str) and ":" in level:
        level = import_object(level)
    return level if callable(level) else check_choice("observation", level, LEVELS)


def observation_for(settings: ObservationSettings, level: Level) -> Observation:
    return LEVELS[level](settings) if isinstance(level, str) else Custom(settings, level)
