"""Action sets that include a user's controls as well as the powers.

The joint action has R additional rows, so its shape is (..., K + R, L). These rows hold one entry in [-1, 1]
per control, ordered by owner and padded with zeros. An entry of NaN selects the default control.
"""

import math
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete, MultiDiscrete, Space

from d2d_gym.game.actions import SILENT, Actions, DiscreteActionSet
from d2d_gym.game.controls import Controls
from d2d_gym.radio.arrays import real_array
from d2d_gym.support.errors import InputError, brief, reference_to
from d2d_gym.support.jit import assign, no_alloc, over_batch

CONTROLLER = "controller"
MAX_DISCRETE_ACTIONS = 10**6
_FLOAT32 = np.dtype(np.float32)
_BOOL = np.dtype(bool)


@over_batch
@no_alloc
def _unpack(
    start: int, stop: int, joint: np.ndarray, powers: np.ndarray, entries: np.ndarray, missing: np.ndarray
) -> None:
    """Copy flat joint actions into `powers` and `entries`. Set `missing[0]` if an entry is NaN."""
    size = len(joint) // len(powers)
    for b in range(start, stop):
        of_powers = joint[b * size :]
        of_controls = of_powers[powers[b].size :]
        assign(powers[b], of_powers[: powers[b].size])
        assign(entries[b], of_controls[: entries[b].size])
        total = 0.0
        for j in range(entries[b].size):
            total += of_controls[j]
        if math.isnan(total):
            missing[0] = True


@no_alloc
def _clip(entries: np.ndarray, values: np.ndarray) -> None:
    for j in range(len(values)):
        values[j] = min(max(entries[j], -1.0), 1.0)


class ControlledActions(Actions):
    """The action set `powers`, extended by controls.

    All UEs have the same per-UE action space. A UE that owns no controls ignores the control entries.

    Attributes:
        owners: the index of each owner among the agents. The controller's index is U.
        shape: the shape of one drop's controls, (owners, size).
        has_controller: whether the controls belong to the additional agent "controller".
    """

    def __init__(self, powers: Actions, controls: Controls) -> None:
        super().__init__(network := powers.network)
        self.powers = powers
        self.discrete_levels = powers.discrete_levels
        self.choices = None if controls.choices is None else int(controls.choices)
        self.has_controller = controls.owner == "cell"
        self._name = f"The controls {reference_to(controls)}"
        roles = network.agent_roles | {"cell": np.array([len(network.ues)]), "agents": network.agents}
        if controls.owner not in roles:
            raise InputError(
                f"{self._name} belong to the cellular UEs, but no cellular UE is an agent. Set num_cellular "
                'above 0 and fixed_cellular=False, or use owner="cell".'
            )
        self.owners = roles[controls.owner]
        self.shape = len(self.owners), int(controls.size)
        self._per_ue = 0 if self.has_controller else self.shape[1]
        self._channels, links = network.links.shape
        self._entries = slice(network.links.size, network.links.size + math.prod(self.shape))
        self.joint_shape = math.ceil(self._entries.stop / links), links
        self.idle = np.zeros(self.joint_shape, np.float32)
        self.idle[: self._channels] = SILENT
        self.entries_in(self.idle)[:] = np.nan
        self._padding = np.zeros(self.idle.size - self._entries.stop, np.float32)
        self.ue_shape = (self._channels + self._per_ue,)
        self.flat_shape = (powers.flat_shape[0] + math.prod(self.shape),)

    def entries_in(self, joint: np.ndarray) -> np.ndarray:
        """Return a view of the controls' entries in contiguous joint actions, shape (..., owners, size)."""
        lead = joint.shape[:-2]
        return joint.reshape(*lead, -1)[..., self._entries].reshape(*lead, *self.shape)

    def powers_in(self, joint: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(joint[..., : self._channels, :])

    def unpacked(self, joint: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, bool]:
        """Split B joint actions into new arrays of powers and control entries, and flag any NaN entry."""
        powers = np.empty((count, *self.powers.joint_shape), _FLOAT32)
        entries = np.empty((count, *self.shape), _FLOAT32)
        missing = np.zeros(1, _BOOL)
        _unpack(count, 1, joint.astype(_FLOAT32, "C", copy=False).ravel(), powers, entries, missing)
        return powers, entries, missing.item()

    def joined(self, joint: np.ndarray, entries: Any = np.nan) -> np.ndarray:
        """Return new joint actions from the powers in `joint` (..., K or K + R, L) and control `entries`."""
        whole = np.zeros(joint.shape[:-2] + self.joint_shape, np.float32)
        whole[..., : self._channels, :] = joint[..., : self._channels, :]
        self.entries_in(whole)[:] = entries
        return whole

    def padded(self, joint: np.ndarray) -> np.ndarray:
        return self.joined(joint) if joint.shape[-2] == self._channels else joint

    def mask_of(self, agents: np.ndarray) -> np.ndarray:
        mask = np.zeros(self.joint_shape, bool)
        mask[: self._channels] = self.powers.mask_of(agents)
        self.entries_in(mask)[:] = np.isin(self.owners, agents)[:, None]
        return mask

    def values_of(self, entries: np.ndarray) -> np.ndarray:
        """Convert action entries to control values. `choices` divides [-1, 1] into equal bins."""
        values = np.empty(entries.shape)
        _clip(entries.flatten(), values.ravel())
        if self.choices is None:
            return values
        return np.minimum(((values + 1) * (0.5 * self.choices)).astype(np.int64), self.choices - 1)

    def entries_of(self, values: np.ndarray) -> np.ndarray:
        """Convert valid control values to action entries. An integer maps to the centre of its bin."""
        return (values if self.choices is None else (2 * values + 1) / self.choices - 1).astype(np.float32)

    def checked_entries(self, name: str, given: Any, lead: tuple[int, ...]) -> np.ndarray:
        """Validate a user's control values, and return their action entries, shape (*lead, owners, size)."""
        if given is None:
            raise InputError(f"{name} is None; give an array of shape (drops, owners, size).")
        values = real_array(name, given, kinds="fiub").astype(float)
        shape = *lead, *self.shape
        # Plain broadcasting would mistake a drop axis for an owner axis of the same length.
        has_valid_axes = values.ndim in (0, 1, len(shape)) or values.shape == self.shape
        pairs = zip(values.shape[::-1], shape[::-1], strict=False)
        if not has_valid_axes or any(size not in (1, wanted) for size, wanted in pairs):
            axes = "(drops, owners, size)" if lead else "(owners, size)"
            raise InputError(
                f"{name} has shape {values.shape}; give one number, or an array of shape {axes} = {shape}."
            )
        if self.choices is None:
            is_valid, wanted = abs(values) <= 1 + 1e-6, "numbers from -1 to 1"
        else:
            is_valid = (values >= 0) & (values < self.choices) & (values == np.floor(values))
            wanted = f"whole numbers from 0 to {self.choices - 1}"
        if not is_valid.all():
            raise InputError(f"{name} has the value {values[~is_valid].flat[0]:g}; give {wanted}.")
        return np.broadcast_to(self.entries_of(values), shape)

    def controller_space(self) -> Space[Any]:
        return Box(-1.0, 1.0, self.shape[1:], np.float32)

    def from_controller(self, action: Any, lead: tuple[int, ...] = ()) -> np.ndarray:
        """Validate the controller's actions, and return their entries, shape (*lead, 1, size)."""
        return self.check(action, (*lead, self.shape[1]))[..., None, :]

    def to_controller(self, joint: np.ndarray) -> np.ndarray:
        return self.entries_in(joint)[..., 0, :].copy()

    def from_ues(self, actions: np.ndarray, ues: np.ndarray | None = None) -> np.ndarray:
        ues = self.everyone if ues is None else ues
        vectors = self.to_vectors(actions, ues)
        joint = self.joined(self.from_vectors_of(vectors[..., : self._channels], ues))
        is_owner = np.isin(ues, self.owners)
        if self._per_ue:
            self.entries_in(joint)[..., ues[is_owner] - self.owners[0], :] = vectors[
                ..., is_owner, self._channels :
            ]
        return joint

    def to_ues(self, joint: np.ndarray) -> np.ndarray:
        vectors = self.network.by_ue(self.powers_in(joint), SILENT)[..., : len(self.everyone), :]
        entries = np.full((*vectors.shape[:-1], self._per_ue), SILENT)
        if self._per_ue:
            entries[..., self.owners, :] = self.entries_in(joint)
        return self.from_vectors(np.concatenate([vectors, entries], axis=-1), self.everyone)

    def from_flat(self, actions: np.ndarray) -> np.ndarray:
        if actions.ndim == 1 and self._all_act:
            return np.concatenate((actions, self._padding))
        free = self.powers.flat_shape[0]
        joint = np.zeros((*actions.shape[:-1], self.idle.size), np.float32)
        joint[..., : self._entries.start] = self.powers.from_flat(actions[..., :free])
        joint[..., self._entries] = actions[..., free:]
        return joint

    def to_flat(self, joint: np.ndarray) -> np.ndarray:
        entries = self.entries_in(joint).reshape(*joint.shape[:-2], -1)
        return np.concatenate([self.powers.to_flat(self.powers_in(joint)), entries], axis=-1)

    def unsorted(self, actions: np.ndarray, order: np.ndarray) -> np.ndarray:
        return actions  # controls may refer to channels, so the channels are never sorted


class DiscreteControlledActions(ControlledActions):
    """Discrete actions with controls. A UE's action is `p + P * c`.

    Here p is one of the P discrete power actions. The digits of c in base `choices` are the UE's controls,
    with the first control as the least significant digit.
    """

    powers: DiscreteActionSet
    choices: int

    def __init__(self, powers: DiscreteActionSet, controls: Controls) -> None:
        super().__init__(powers, controls)
        if controls.choices is None:
            raise InputError(
                f'{self._name} are continuous, but action is "discrete". Set their choices attribute, or use '
                'action="continuous".'
            )
        self.size = powers.size * self.choices ** min(self._per_ue, 64)
        if self.size > MAX_DISCRETE_ACTIONS:
            raise InputError(
                f"{self._name} give a UE {powers.size} * {self.choices}**{self._per_ue} discrete actions, "
                f"but the limit is {MAX_DISCRETE_ACTIONS:,}. Reduce their size or choices, or use "
                'action="continuous".'
            )
        self._place_values = powers.size * self.choices ** np.arange(self._per_ue)
        of_ues = np.where(np.isin(self.everyone, self.owners), self.size, powers.size)
        self._sizes = np.append(of_ues, np.full(self.shape[1] - self._per_ue, self.choices))
        self.ue_shape = ()
        self.flat_shape = self._sizes.shape

    def space(self, per_ue: bool) -> Space[Any]:
        return Discrete(self.size) if per_ue else MultiDiscrete(self._sizes)

    def controller_space(self) -> Space[Any]:
        return MultiDiscrete(np.full(self.shape[1], self.choices))

    def check(self, action: Any, shape: tuple[int, ...]) -> np.ndarray:
        """Check the type and the shape. The range depends on the agent, and is checked on conversion."""
        array = real_array("The action", action)
        if array.shape != shape or array.dtype.kind not in "iu":
            wanted = f"integers of shape {shape}" if shape else "an integer"
            raise InputError(f"The action is {brief(action)}; the action space needs {wanted}.")
        return array.astype(np.int64, order="C")

    def _below(self, actions: np.ndarray, sizes: Any) -> np.ndarray:
        if (is_outside := (actions < 0) | (actions >= sizes)).any():
            where = tuple(np.argwhere(is_outside)[0].tolist())
            last = np.broadcast_to(sizes, actions.shape)[where] - 1
            raise InputError(
                f"The action is {actions[where]} at index {list(where)}; use an integer from 0 to {last}."
            )
        return actions

    def from_controller(self, action: Any, lead: tuple[int, ...] = ()) -> np.ndarray:
        return self.entries_of(self._below(super().from_controller(action, lead), self.choices))

    def to_controller(self, joint: np.ndarray) -> np.ndarray:
        return self.values_of(super().to_controller(joint))

    def to_vectors(self, actions: np.ndarray, ues: np.ndarray) -> np.ndarray:
        digits = self._below(actions, self.size)[..., None] // self._place_values % self.choices
        return np.concatenate(
            [self.powers.to_vectors(actions % self.powers.size, ues), self.entries_of(digits)], -1
        )

    def from_vectors(self, vectors: np.ndarray, ues: np.ndarray) -> np.ndarray:
        of_controls = self.values_of(vectors[..., self._channels :]) @ self._place_values
        return self.powers.from_vectors(vectors[..., : self._channels], ues) + of_controls

    def from_flat(self, actions: np.ndarray) -> np.ndarray:
        agents = len(self.everyone)
        joint = self.from_ues(self._below(actions, self._sizes)[..., :agents])
        if self.has_controller:
            self.entries_in(joint)[..., 0, :] = self.entries_of(actions[..., agents:])
        return joint.reshape(*actions.shape[:-1], -1)

    def to_flat(self, joint: np.ndarray) -> np.ndarray:
        of_ues = self.to_ues(joint)
        return np.concatenate([of_ues, self.to_controller(joint)], -1) if self.has_controller else of_ues

    def likeliest(self, outputs: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        if not shape:
            return outputs.argmax(axis=-1)
        logits = np.split(outputs, self._sizes.cumsum()[:-1], axis=-1)
        return np.stack([each.argmax(axis=-1) for each in logits], axis=-1)


def with_controls_of(controls: Controls, powers: Actions) -> ControlledActions:
    if isinstance(powers, DiscreteActionSet):
        return DiscreteControlledActions(powers, controls)
    return ControlledActions(powers, controls)
