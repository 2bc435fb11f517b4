"""A user's channel gains as episodes, for evaluation, for `reset` and for training."""

import hashlib
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from d2d_gym.files.gains import is_trace
from d2d_gym.radio import draws
from d2d_gym.radio.channel import draw_gains
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.gain_source import Form, GainSource
from d2d_gym.radio.plausibility import levels_of
from d2d_gym.support.errors import InputError, brief, check_float, check_int, unknown

HELD_OUT = 0.2
FORM_KEYS = tuple(Form.__annotations__)
# The keywords that accompany `gains` wherever drops are sampled from them.
DATASET_KEYS = (*FORM_KEYS, "replay", "held_out")
# Two fingerprints of one drop agree within this distance, whatever unit or precision it was saved in.
_SAME_DROP = 2e-5
# The number of gain values to compare when checking whether a user's gains include scoring drops.
_SEARCHED_GAINS = 2**17


def source_in(keywords: Mapping[str, Any]) -> GainSource | None:
    """Return a source for `keywords["gains"]`, in the format that the other keywords describe, or None."""
    form: Any = {key: keywords.get(key) for key in FORM_KEYS}
    if keywords.get("gains") is not None:
        return GainSource(keywords["gains"], **form)
    for key in DATASET_KEYS:
        if keywords.get(key) is not None and keywords[key] is not False:
            raise InputError(
                f"{key} is {brief(keywords[key])}, but it only applies to gains. Pass gains too."
            )
    return None


def fingerprints_of(gains: np.ndarray) -> np.ndarray:
    """Return three numbers for each drop of (B, K, L, L), by which it can be recognised. Shape (B, 3)."""
    flat = gains.reshape(len(gains), -1)
    size = gains[0].size
    weights = draws.normal(np.arange(3, dtype=np.uint64), draws.SEARCH, 0, (size,)).T / size**0.5
    chunks = np.split(flat, range(0, len(flat), max(1, 2**20 // size))[1:])
    return np.concatenate([np.log(chunk + 1e-30) @ weights for chunk in chunks])


class DropFingerprints(NamedTuple):
    """The fingerprints of the drops that an agent `trained` on, and of those that it was `validated` on."""

    trained: np.ndarray
    validated: np.ndarray

    def among(self, gains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return masks of the episodes in `gains` (B, steps, K, L, L) used for training and validation."""
        from scipy.spatial import KDTree

        fingerprints = fingerprints_of(gains.reshape(-1, *gains.shape[2:]))

        def holds(known: np.ndarray) -> np.ndarray:
            if not len(known):
                return np.zeros(len(gains), bool)
            distances = KDTree(np.unique(known, axis=0)).query(fingerprints)[0]
            return (distances.reshape(len(gains), -1) < _SAME_DROP).any(axis=1)

        return holds(self.trained), holds(self.validated)


@dataclass(frozen=True, eq=False)
class Recording:
    """A user's gains as `episodes` (B, 1 or steps, K, L, L), out of `total` episodes in the source `name`.

    Attributes:
        left_out: the number of episodes that are not scored, because a policy was trained on them.
    """

    episodes: np.ndarray
    name: str
    variable: str | None
    total: int
    is_one_sequence: bool = False
    left_out: int = 0

    def summary(self, config: CellConfig) -> dict[str, Any]:
        """Return what was read, for a report."""
        levels = levels_of(self.episodes)
        return {
            "variable": self.variable,
            "drops": len(self.episodes),
            "drops_stored": self.total,
            "steps": self.episodes.shape[1],
            "num_d2d": config.num_d2d,
            "num_cellular": config.num_cellular,
            "num_channels": int(config.num_channels),
            "median_direct_db": levels.direct_db,
            "median_cross_db": levels.cross_db,
        } | ({"drops_trained_on": self.left_out} if self.left_out else {})


def record(
    source: GainSource, config: CellConfig, length: int, replay: bool, count: int | None = None
) -> Recording:
    """Read the first `count` episodes of `length` steps, or all of them."""
    lead = source.lead
    shape = (*source.lead, *source.drop_shape)
    in_steps = len(lead) == 1 and (replay or source.lead_names == ("step",))
    with source.named():
        if in_steps and lead[0] % length:
            raise InputError(
                f"gains has {lead[0]} steps, which is not a whole number of episodes of {length} steps. "
                f"Trim it, or set episode_length={lead[0]}."
            )
        if len(lead) > 2 or (len(lead) == 2 and lead[1] != length and not (source.axes and lead[1] == 1)):
            raise InputError(
                f"gains has shape {shape}. The axes before {config.gains_shape} must be (episodes,) or "
                f"(episodes, steps), where steps equals episode_length (currently {length})."
            )
    total, steps = (lead[0] // length, length) if in_steps else (*lead, 1, 1)[:2]
    count = total if count is None else check_int("episodes", count, 1, total)
    gains = source.read(config, count * (length if in_steps else 1))
    source.check_link_order(gains, config)
    episodes = gains.reshape(count, steps, *config.gains_shape)
    return Recording(episodes, source.path or "an array", source.variable, total, in_steps)


def _has_scoring_drops(episodes: np.ndarray, config: CellConfig) -> bool:
    """Whether the first `episodes` include any of the scenario's first scoring drops for seed 0."""
    # Drawing drops would disturb a user's stateful function. Without fading, drops may repeat anyway.
    if config.fading == "none" or any(callable(value) for value in vars(config).values()):
        return False
    count = int(np.clip(_SEARCHED_GAINS // episodes[0, 0].size, 1, 1000))
    scored = draw_gains(config, draws.stream_keys(0, draws.SCORING, 0, count))
    apart = fingerprints_of(episodes[:count, 0])[:, None] - fingerprints_of(scored)
    return bool((np.linalg.norm(apart, axis=-1) < _SAME_DROP).any())


def from_options(
    options: Mapping[str, Any] | None, config: CellConfig, length: int, num_envs: int | None
) -> np.ndarray | None:
    """Return a copy of the gains in the options of `reset`, shape (B, 1 or steps, K, L, L).

    `num_envs` is B for a batched environment, and None for a single one.
    """
    for name in options or ():
        if name not in ("gains", *FORM_KEYS, "options"):  # PettingZoo's API test passes "options"
            warnings.warn(unknown("reset option", name, ["gains", *FORM_KEYS]), stacklevel=3)
    source = source_in({key: options.get(key) for key in ("gains", *FORM_KEYS)}) if options else None
    if source is None:
        return None
    steps_first = num_envs is None if source.lead_names is None else "drop" not in source.lead_names
    lead = (1, *source.lead) if steps_first else source.lead
    count = num_envs or 1
    gains = source.read(config, length + 1 if steps_first else count)
    if len(lead) > 2 or (*lead, 1)[0] not in (1, count) or (len(lead) == 2 and lead[1] < length):
        each = "" if num_envs is None else f" for each of the {num_envs} environments"
        raise InputError(
            f"gains has shape {(*source.lead, *source.drop_shape)}; give one drop of shape "
            f"{config.gains_shape}{each}, or a sequence of at least episode_length={length} drops."
        )
    source.check_link_order(gains, config)
    sequence = gains.reshape((*lead, 1)[0], -1, *config.gains_shape)[:, : length + 1]
    return np.broadcast_to(sequence, (count, *sequence.shape[1:])).copy()


@dataclass(frozen=True, eq=False)
class GainDataset:
    """A recording to train on. Episodes after `training` are held out. `keywords` can load it again."""

    recording: Recording
    training: np.ndarray
    keywords: dict[str, Any]

    @classmethod
    def of(
        cls, source: GainSource, config: CellConfig, length: int, keywords: Mapping[str, Any]
    ) -> "GainDataset":
        share = HELD_OUT if keywords.get("held_out") is None else keywords["held_out"]
        share = check_float("held_out", share, 0, 0.9)
        replay = bool(keywords.get("replay"))
        recording = record(source, config, length, replay)
        if source.path is None:  # the caller may go on to change the array
            recording = replace(recording, episodes=recording.episodes.copy())
        reload = {"gains": source.path, "axes": source.axes and ",".join(source.axes)}
        reload |= {"variable": source.variable, "unit": source.unit}
        # Hold out the last episodes rather than random ones, since consecutive measurements are correlated.
        kept = recording.total - int(recording.total * share + 1e-9)
        if (source.path and is_trace(source.path)) or _has_scoring_drops(recording.episodes[:kept], config):
            raise InputError(
                f"The gains of {recording.name} are scoring drops, such as those in an evaluation trace. "
                "Training on them would inflate the score. Draw training drops with d2d_gym.sample_gains, "
                "and label them with d2d_gym.solve if you need labels."
            )
        return cls(recording, recording.episodes[:kept], reload | {"replay": replay, "held_out": share})

    def indices_for(self, keys: np.ndarray) -> np.ndarray:
        """Return the index of the training episode for each drop's random key."""
        return keys % np.uint64(len(self.training))

    @property
    def held_out(self) -> np.ndarray:
        return self.recording.episodes[len(self.training) :]

    @property
    def validation(self) -> np.ndarray:
        """The held-out episodes, or the training ones if none is held out."""
        return self.held_out if len(self.held_out) else self.training

    @cached_property
    def digest(self) -> str:
        episodes = self.recording.episodes
        digest = hashlib.sha256(f"{episodes.shape} {len(self.training)}".encode())
        digest.update(episodes.data)
        return digest.hexdigest()

    @cached_property
    def fingerprints(self) -> DropFingerprints:
        episodes = self.recording.episodes
        fingerprints = fingerprints_of(episodes.reshape(-1, *episodes.shape[2:]))
        return DropFingerprints(*np.split(fingerprints, [len(self.training) * episodes.shape[1]]))
