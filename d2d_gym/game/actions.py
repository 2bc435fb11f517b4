"""Continuous and discrete action sets.

Both are converted to a joint action, which has the shape of the powers, (..., K, L). Its values lie in
[-1, 1] and are linear in dB. A UE's action vector is its part of the joint action, with one entry per
channel. Entries for channels that the UE may not use are ignored.
"""

import math
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete, MultiDiscrete, Space

from d2d_gym.radio.arrays import real_array
from d2d_gym.radio.measurement import transmit_powers
from d2d_gym.radio.network import Network, Ue
from d2d_gym.radio.physics import keep_within_limits
from d2d_gym.support.elementary import exp2, log10
from d2d_gym.support.errors import InputError, brief, check_float, check_int
from d2d_gym.support.jit import inline, no_alloc, over_batch

DB_PER_UNIT = 30.0
SILENT = np.float32(-1)
_OCTAVES_PER_UNIT = DB_PER_UNIT / 10 * math.log2(10)
LOWEST_POWER = np.nextafter(SILENT, np.float32(0))
_FLOAT32 = np.dtype(np.float32)
_INT64 = np.dtype(np.int64)
_WIDEST_DB = 59.9


@inline
def share_of_limit(action: Any) -> float:
    return exp2((min(max(np.float64(action), -1.0), 1.0) - 1.0) * _OCTAVES_PER_UNIT) * (action > -1.0)


@inline
def level_power_w(share: float, ue: Ue) -> float:
    """Return a UE's transmit power at the level that is `share` of the scenario's power limit."""
    return min(share * ue.full_power_w, ue.max_power_w)


@no_alloc
def decode_batch(start: int, stop: int, network: Network, joint: np.ndarray, powers_w: np.ndarray) -> None:
    """Fill `powers_w` (B, K, L) from flat joint actions, within the power limits."""
    links = network.links.flat
    given = joint[start * len(links) : stop * len(links)]
    shares = powers_w[start:stop].flat
    for j in range(len(given)):
        shares[j] = share_of_limit(given[j])
    for b in range(start, stop):
        drop_w = powers_w[b].flat
        for j in range(len(links)):
            drop_w[j] = (1.0 if links[j].is_fixed else drop_w[j]) * links[j].max_power_w
        keep_within_limits(network, powers_w[b])


def decode(network: Network, joint: np.ndarray) -> np.ndarray:
    """Return the powers in watts of checked joint actions (B, K, L)."""
    powers_w = np.empty(joint.shape)
    decode_batch(0, len(joint), network, joint.ravel(), powers_w)
    return powers_w


@inline
def action_for(share: float) -> Any:
    """Return the action for a power that is `share` of the limit. A power below the range is rounded up."""
    return min(max(1 + 10 * log10(share) / DB_PER_UNIT, LOWEST_POWER), 1.0) if share > 0 else SILENT


@no_alloc
def _encode_all(shares: np.ndarray, actions: np.ndarray) -> None:
    for j in range(len(shares)):
        actions[j] = action_for(shares[j])


def encode_shares(shares: np.ndarray) -> np.ndarray:
    """Return `action_for` of each share, in an array of the same shape."""
    actions = np.empty(np.shape(shares), np.float32)
    _encode_all(np.require(shares, np.float64, ("C", "W")).ravel(), actions.ravel())
    return actions


def encode(network: Network, powers_w: np.ndarray) -> np.ndarray:
    """Return the joint actions, shape (..., K, L), for `powers_w` of that shape."""
    shares = powers_w / network.links["max_power_w"]
    # Scale down as a step does. Clipping each channel would change the split between the channels.
    totals = np.maximum(network.by_ue(shares).sum(axis=-1), 1)
    return encode_shares(shares / totals[..., network.links["owner"]])


@no_alloc
def _all_finite(values: np.ndarray) -> bool:
    finite = True
    for value in values.flat:
        finite &= abs(value) < np.inf
    return finite


class Actions:
    """Continuous actions, with one power per channel. This is also the base class of all other action sets.

    Attributes:
        everyone: the indices of all UEs that act.
        ue_shape, flat_shape: the shape of one UE's action, and of all UEs' actions together.
        joint_shape: the shape of one drop's joint action.
        idle: the joint action in which no agent acts.
        discrete_levels: the action value of each discrete power level. Empty for continuous actions.
    """

    ue_shape: tuple[int, ...]
    discrete_levels = np.empty(0, np.float32)

    def __init__(self, network: Network) -> None:
        self.network = network
        self.everyone = network.agents
        self._free_links = int((~network.links["is_fixed"][0]).sum())  # they come first on each channel
        self.ue_shape = (len(network.links),)
        self.joint_shape = network.links.shape
        self.idle = np.broadcast_to(SILENT, self.joint_shape)
        self.flat_shape = (len(network.links) * self._free_links,)
        self._slots = network.links["slot"].copy()
        self._all_act = len(self.everyone) == len(network.ues)

    def space(self, per_ue: bool) -> Space[Any]:
        return Box(-1.0, 1.0, self.ue_shape if per_ue else self.flat_shape, np.float32)

    def check(self, action: Any, shape: tuple[int, ...]) -> np.ndarray:
        """Validate `action` and return it as a contiguous array of `shape`, possibly without a copy."""
        ready = type(action) is np.ndarray and action.dtype is _FLOAT32 and action.flags.carray
        array = action if ready else real_array("The action", action)
        if array.shape != shape:
            raise InputError(f"The action has shape {array.shape}; the action space needs {shape}.")
        if not ready:
            # Clipped first, or a huge finite value would turn infinite in float32.
            array = np.where(np.isfinite(array), np.clip(array.astype(float), -1, 1), array)
            array = array.astype(np.float32, order="C")
        if not _all_finite(array):
            where = tuple(map(int, np.argwhere(~np.isfinite(array))[0]))
            raise InputError(
                f"The action is {array[where]} at index {list(where)}; use finite values in [-1, 1]. "
                "If a network produced it, its training has probably diverged."
            )
        return array

    def to_vectors(self, actions: np.ndarray, ues: np.ndarray) -> np.ndarray:
        """Convert the checked actions (..., A, *ue_shape) of `ues` to action vectors (..., A, K)."""
        return actions

    def from_vectors(self, vectors: np.ndarray, ues: np.ndarray) -> np.ndarray:
        """Return the actions that are nearest to `vectors`. This is the inverse of `to_vectors`."""
        return vectors

    def from_ues(self, actions: np.ndarray, ues: np.ndarray | None = None) -> np.ndarray:
        """Convert checked actions (..., A, *ue_shape) to joint actions. UEs outside any `ues` are silent."""
        ues = self.everyone if ues is None else ues
        return self.from_vectors_of(self.to_vectors(actions, ues), ues)

    def from_vectors_of(self, vectors: np.ndarray, ues: np.ndarray) -> np.ndarray:
        """Convert the vectors (..., A, K) of `ues` to joint actions (..., K, L). Other UEs are silent."""
        if vectors.shape[-2] < len(self.network.ues):
            given = vectors
            vectors = np.full((*vectors.shape[:-2], len(self.network.ues), vectors.shape[-1]), SILENT)
            vectors[..., ues, :] = given
        return vectors.reshape(*vectors.shape[:-2], -1).take(self._slots, -1)

    def mask_of(self, agents: np.ndarray) -> np.ndarray:
        """Return a mask of the entries in a joint action that belong to `agents`."""
        return self.network.links_of(agents)

    def padded(self, joint: np.ndarray) -> np.ndarray:
        """Return joint actions of `joint_shape`, adding the default controls if they have only powers."""
        return joint

    def to_ues(self, joint: np.ndarray) -> np.ndarray:
        return self.from_vectors(
            self.network.by_ue(joint, SILENT)[..., : len(self.everyone), :], self.everyone
        )

    def from_flat(self, actions: np.ndarray) -> np.ndarray:
        """Turn checked actions (..., *flat_shape) into flat joint actions, shape (..., K * L)."""
        if self._all_act:
            return actions
        joint = np.full((*actions.shape[:-1], *self._slots.shape), SILENT)
        joint[..., : self._free_links] = actions.reshape(*joint.shape[:-1], -1)
        return joint.reshape(*actions.shape[:-1], -1)

    def to_flat(self, joint: np.ndarray) -> np.ndarray:
        return joint[..., : self._free_links].reshape(*joint.shape[:-2], -1)

    def nearest(self, joint: np.ndarray, limits_w: np.ndarray | None = None) -> np.ndarray:
        """Return the nearest joint actions in this action set, given any current power limits (B, U)."""
        return joint

    def likeliest(self, outputs: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """Return the most likely actions (M, *shape) for M policy outputs, which are means or logits."""
        return np.clip(outputs, -1, 1).astype(np.float32)

    def unsorted(self, actions: np.ndarray, order: np.ndarray) -> np.ndarray:
        """Undo the channel sorting in M actions: channel k of action m becomes channel `order[m, k]`."""
        out = np.empty_like(actions)
        out[np.arange(len(out))[:, None], order] = actions
        return out


def check_levels(num_levels: Any, range_db: Any) -> tuple[int, float]:
    return check_int("num_levels", num_levels, 1, 1000), check_float("range_db", range_db, 0, _WIDEST_DB)


def check_levels_db(levels_db: Any) -> tuple[float, ...]:
    """Validate and return custom power levels, in dB relative to the power limit."""
    values = real_array("levels_db", levels_db)
    is_list = values.ndim == 1 and 0 < len(values) <= 1000
    if not (is_list and (np.diff(values) > 0).all() and -_WIDEST_DB <= values[0] <= values[-1] <= 0):
        raise InputError(
            f"levels_db is {brief(levels_db)}; use up to 1,000 increasing values from {-_WIDEST_DB} to 0, "
            "such as [-18, -8, 0]. They are power levels in dB relative to the UE's power limit."
        )
    return tuple(map(float, values))


@inline
def _chosen(choice: int, channel: int, is_single: bool, discrete_levels: np.ndarray) -> Any:
    """Return the action value of a choice on one channel. A single-channel UE chooses only the level."""
    picked, level = divmod(choice - 1, len(discrete_levels))
    return discrete_levels[level] if choice and (is_single or picked == channel) else SILENT


@no_alloc
def _spread(
    choices: np.ndarray, single: np.ndarray, discrete_levels: np.ndarray, vectors: np.ndarray
) -> None:
    for m, choice in enumerate(choices):
        for k in range(vectors.shape[1]):
            vectors[m, k] = _chosen(choice, k, single[m % len(single)], discrete_levels)


@over_batch
@no_alloc
def _join(
    start: int,
    stop: int,
    links: np.ndarray,
    single: np.ndarray,
    discrete_levels: np.ndarray,
    choices: np.ndarray,
    joint: np.ndarray,
) -> None:
    """Fill joint actions from all agents' choices. Both are flat, over all drops."""
    agents = len(choices) // (len(joint) // links.size)
    for b in range(start, stop):
        for j, link in enumerate(links.flat):
            choice = 0 if link.is_fixed else choices[b * agents + link.owner]
            joint[b * links.size + j] = _chosen(choice, link.channel, single[link.owner], discrete_levels)


@no_alloc
def _all_below(choices: np.ndarray, size: int) -> bool:
    within = True
    for choice in choices.flat:
        within &= 0 <= choice < size
    return within


class DiscreteActionSet(Actions):
    """Discrete actions: each UE chooses silence, or one channel and one power level.

    Action 0 is silence, and action `1 + channel * num_levels + level` transmits. For a UE that has only one
    channel, the channel part is ignored.
    """

    def __init__(self, network: Network, num_levels: int, range_db: float, levels_db: Any = None) -> None:
        super().__init__(network)
        num_levels, range_db = check_levels(num_levels, range_db)
        self.settings = num_levels, range_db, levels_db
        self.discrete_levels = np.linspace(1, 1 - range_db / DB_PER_UNIT, num_levels, dtype=np.float32)[
            ::-1
        ].copy()
        if levels_db is not None:
            self.discrete_levels = (1 + np.array(levels_db) / DB_PER_UNIT).astype(np.float32)
        self.size = 1 + len(network.links) * len(self.discrete_levels)
        self.ue_shape = ()
        self.flat_shape = self.everyone.shape
        self._usable = network.usable
        self._single = self._usable.sum(axis=1) == 1

    def space(self, per_ue: bool) -> Space[Any]:
        return Discrete(self.size) if per_ue else MultiDiscrete(np.full(self.flat_shape, self.size))

    def check(self, action: Any, shape: tuple[int, ...]) -> np.ndarray:
        ready = type(action) is np.ndarray and action.dtype is _INT64 and action.flags.carray
        if ready and action.shape == shape and _all_below(action, self.size):
            return action
        array = real_array("The action", action)
        if array.shape != shape or array.dtype.kind not in "iu":
            wanted = f"integers of shape {shape}, one per UE, each" if shape else "an integer"
            raise InputError(
                f"The action is {brief(action)}; the action space needs {wanted} from 0 to {self.size - 1}."
            )
        if (is_outside := array.astype(np.uint64) >= self.size).any():
            location = f" at index {np.argwhere(is_outside)[0].tolist()}" if shape else ""
            value = array[is_outside][0]
            raise InputError(f"The action is {value}{location}; use an integer from 0 to {self.size - 1}.")
        return array.astype(np.int64, order="C")

    def to_vectors(self, actions: np.ndarray, ues: np.ndarray) -> np.ndarray:
        vectors = np.empty((actions.size, len(self.network.links)), np.float32)
        _spread(actions.ravel(), self._single[ues], self.discrete_levels, vectors)
        return vectors.reshape(*actions.shape, -1)

    def from_vectors(self, vectors: np.ndarray, ues: np.ndarray) -> np.ndarray:
        """Put each UE's total power on its highest-power channel, at the level that is nearest in dB."""
        channels = vectors.shape[-1]
        vectors = np.where(self._usable[ues], vectors.astype(float).clip(-1, 1), -1)
        total = encode_shares((10 ** ((vectors - 1) * DB_PER_UNIT / 10) * (vectors > -1)).sum(axis=-1))
        level = np.searchsorted((self.discrete_levels[1:] + self.discrete_levels[:-1]) / 2, total)
        # Each UE breaks ties differently. Otherwise an even split would put all UEs on the first channel.
        preference = channels - (np.arange(channels) - ues[:, None]) % channels
        channel = ((vectors == vectors.max(axis=-1, keepdims=True)) * preference).argmax(axis=-1)
        return np.where(total > SILENT, 1 + channel * len(self.discrete_levels) + level, 0)

    def from_flat(self, actions: np.ndarray) -> np.ndarray:
        size = self._slots.size
        choices = actions.astype(_INT64, copy=False).ravel()
        joint = np.empty((*actions.shape[:-1], size), _FLOAT32)
        _join(
            joint.size // size,
            size,
            self.network.links,
            self._single,
            self.discrete_levels,
            choices,
            joint.ravel(),
        )
        return joint

    def to_flat(self, joint: np.ndarray) -> np.ndarray:
        return self.to_ues(joint)

    def nearest(self, joint: np.ndarray, limits_w: np.ndarray | None = None) -> np.ndarray:
        choices = self.to_ues(joint)
        nearest = self.from_ues(choices)
        if limits_w is None:
            return nearest
        # A level above a UE's current limit is scaled down to that limit, so the limit is also a level.
        asked_w, chosen_w = (
            transmit_powers(self.network, decode(self.network, each)) for each in (joint, nearest)
        )
        is_nearer = (chosen_w < limits_w) & (asked_w**2 > chosen_w * limits_w)
        has_higher_level = choices % len(self.discrete_levels) > 0
        return self.from_ues(choices + (is_nearer[:, : len(self.everyone)] & has_higher_level))

    def likeliest(self, outputs: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        return outputs.reshape(len(outputs), *shape, self.size).argmax(axis=-1)

    def unsorted(self, actions: np.ndarray, order: np.ndarray) -> np.ndarray:
        channel, level = np.divmod(actions - 1, len(self.discrete_levels))
        return np.where(
            actions > 0, 1 + order[np.arange(len(actions)), channel] * len(self.discrete_levels) + level, 0
        )
