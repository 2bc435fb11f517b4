"""Keep the drops that a policy was trained on out of its score."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from d2d_gym.game.drops import Drops
from d2d_gym.game.recordings import Recording
from d2d_gym.policies.policy import Policy
from d2d_gym.radio.channel import draw_gains
from d2d_gym.radio.config import CellConfig
from d2d_gym.support.errors import InputError

_CHUNK_GAINS = 2**22


def _trained_on(policies: Iterable[Policy], episodes: np.ndarray) -> np.ndarray:
    """Return which of the `episodes` (B, steps, K, L, L) any policy was trained on."""
    is_trained_on = np.zeros(len(episodes), bool)
    for policy in policies:
        if policy.fingerprints is not None:
            trained, validated = policy.fingerprints.among(episodes)
            is_trained_on |= trained
            if count := int((validated & ~trained).sum()):
                policy.add_note(f"it was validated on {count:,} of these drops")
    return is_trained_on


def without_training_drops(
    learned: Sequence[Policy], config: CellConfig, drops: Drops, recording: Recording | None
) -> tuple[Drops, Recording | None]:
    """Remove the policies' training drops from the user's gains. For simulated drops, raise an error."""
    if recording is None:
        chunks = 1 + drops.count * math.prod(config.gains_shape) // _CHUNK_GAINS
        for keys in np.array_split(drops.keys, min(chunks, drops.count)):
            if _trained_on(learned, draw_gains(config, keys)[:, None]).any():
                raise InputError(
                    f"A policy was trained on scoring drops of seed {drops.seed}; score it with another seed."
                )
        return drops, None
    is_trained_on = _trained_on(learned, recording.episodes)
    if is_trained_on.all():
        raise InputError(
            f"A policy was trained on all of the first {len(is_trained_on):,} drops of {recording.name}, "
            "so none is left to score. The held-out drops are at the end of the file, so leave out episodes "
            "(--episodes) to reach them. Otherwise use other gains, or train with held_out above 0."
        )
    unseen = recording.episodes[~is_trained_on] if is_trained_on.any() else recording.episodes
    recording = replace(recording, episodes=unseen, left_out=int(is_trained_on.sum()))
    return replace(drops, count=len(unseen), recording=unseen), recording
