"""The first half of a step with controls: read them from the joint actions, and apply them to the channel."""

import math

import numpy as np

from d2d_gym.game.controls_part import as_drawn, decisions_in
from d2d_gym.game.state import State


def last_entries(state: State) -> np.ndarray:
    """Return the last controls as entries of an action, shape (B, owners, size)."""
    return decisions_in(state.parts).entries


def default_entries(state: State) -> np.ndarray:
    """Return the default controls as entries of an action, shape (B, owners, size)."""
    return decisions_in(state.parts).default_entries(state.episodes.keys, state.steps)


def entries_or_defaults(state: State, joint: np.ndarray) -> np.ndarray:
    """Return the control entries of joint actions (B, K or K + R, L), with defaults where missing."""
    controls = decisions_in(state.parts).actions
    entries = controls.entries_in(controls.padded(joint))
    if math.isnan(entries.sum()):
        return np.where(np.isnan(entries), default_entries(state), entries)
    return entries


def with_entries(state: State, entries: np.ndarray) -> State:
    """Return `state` with the controls `entries` applied to the channel."""
    part = decisions_in(state.parts)
    if entries.tobytes() == part.entries.tobytes():
        return state
    part = part.choosing(entries.copy())
    return state.with_channel(part.applied_to(as_drawn(state.channel)), (*state.parts[:-1], part))


def apply_controls(state: State, joint: np.ndarray) -> tuple[State, np.ndarray]:
    """Apply the controls in B joint actions, flat or not. Return the new state and the power actions."""
    controls = decisions_in(state.parts).actions
    count, _, links = state.powers_w.shape
    if joint.size != count * controls.idle.size:
        joint = controls.padded(joint.reshape(count, -1, links))
    powers, entries, has_missing = controls.unpacked(joint, count)
    if has_missing:
        entries = entries_or_defaults(state, joint.reshape(count, -1, links))
    return with_entries(state, entries), powers
