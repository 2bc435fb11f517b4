"""How a policy was made: its method, its training, and a hash of its weights."""

import hashlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from d2d_gym.radio.arrays import as_numpy
from d2d_gym.support.archives import checksum

METHODS = DESIGNED, MODEL_FREE, MODEL_BASED = "designed", "model-free", "model-based"


class Origin(NamedTuple):
    """How a policy was made. Unknown fields are None.

    Attributes:
        method: one of `METHODS`.
        train_steps: the length of training, in UE steps.
        trained_on, trained_for: the environment id and the objective used in training.
    """

    method: str | None = None
    train_steps: int | None = None
    weights_sha256: str | None = None
    trained_on: str | None = None
    trained_for: str | None = None


def _common(values: Sequence[Any]) -> Any:
    return values[0] if len(set(values)) == 1 else None


def origin_of_seeds(seeds: Sequence[Origin]) -> Origin:
    """Return the fields that all seeds of a policy share, with the longest run's `train_steps`."""
    shared = Origin(*map(_common, zip(*seeds, strict=True)))
    return shared._replace(train_steps=max(seed.train_steps or 0 for seed in seeds) or None)


def origin_of_team(members: Sequence[Origin]) -> Origin:
    """Return the origin of a team. A team that mixes methods counts as model-based."""
    different = list(dict.fromkeys(members))
    if len(different) < 2:
        return different[0] if different else Origin()
    methods = [member.method for member in different]
    hashes = "".join(member.weights_sha256 or "" for member in different)
    return Origin(
        None if None in methods else _common(methods) or MODEL_BASED,
        sum(member.train_steps or 0 for member in different) or None,
        hashlib.sha256(hashes.encode()).hexdigest() if hashes else None,
    )


def hash_of(weights: Mapping[str, Any]) -> str:
    return checksum("", {str(name): np.asarray(as_numpy(array)) for name, array in weights.items()})


def hash_of_users(source: Any) -> str | None:
    """Return a hash of the `state_dict()` of a user's object, of its `policy`, or of a method's owner."""
    owner = getattr(source, "__self__", source)
    # An object without usable weights has no hash, and can still be scored.
    with suppress(Exception):
        weights = (owner if hasattr(owner, "state_dict") else owner.policy).state_dict()
        arrays = {name: np.asarray(as_numpy(value)) for name, value in weights.items()}
        numeric = {name: array for name, array in arrays.items() if not array.dtype.hasobject}
        return hash_of(numeric) if numeric else None
    return None
