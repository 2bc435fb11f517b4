"""Detect 95% intervals that may be too narrow, because episodes are few and skewed, or correlated."""

from collections.abc import Iterator, Mapping

import numpy as np

from d2d_gym.game.recordings import Recording
from d2d_gym.scoring.keys import Kind, kind_of
from d2d_gym.scoring.rollout import Results

# Below this many episodes, a sample seldom shows how skewed the drops are.
_MIN_EPISODES = 50
_EPISODES_PER_SKEW = 25
_COMPARED_GAINS = 256


def is_doubtful(values: np.ndarray) -> bool:
    """Whether `values` are too few for Student's interval, given their skew (Cochran's rule)."""
    spread = values.std()
    if len(values) < 2 or spread <= 1e-12 * abs(values).max():
        return len(values) > 1  # equal values give zero width, but a rare episode may differ
    standard = (values - values.mean()) / spread
    skew = (standard * standard * standard).mean()
    return bool(len(values) < _MIN_EPISODES + _EPISODES_PER_SKEW * skew**2)


def doubtful_keys(results: Results, nash: Results, ratios: Mapping[str, str]) -> Iterator[str]:
    """Yield the metrics whose intervals are unreliable. Intervals of fractions hold for any distribution."""
    for name in filter(results.has, results.metrics):
        values = np.log(results.metrics[name]) if kind_of(name) is Kind.GEOMETRIC else results.samples(name)
        if kind_of(name) is not Kind.SHARE and is_doubtful(values):
            yield name
    for key, name in ratios.items():
        if results is not nash and results.has(name) and nash.mean(name):
            ratio = results.mean(name) / nash.mean(name)
            if is_doubtful(results.samples(name) - ratio * nash.samples(name)):
                yield key


def dependence_note(recording: Recording) -> str:
    """Return a note if the user's episodes look correlated, since all intervals assume independence."""
    first_steps = recording.episodes[:100_000, 0].reshape(min(len(recording.episodes), 100_000), -1)
    levels = np.log(first_steps[:, :: 1 + first_steps.shape[1] // _COMPARED_GAINS] + 1e-30)
    count = len(levels)
    doubt = "so the intervals may be far too narrow"
    if count > 1 and recording.is_one_sequence:
        return f"the episodes are cut from one sequence and may be correlated, {doubt}"
    if count < 4:
        return ""
    # Von Neumann's ratio is about 1 for independent drops, and lower for correlated ones.
    ratio = np.square(np.diff(levels, axis=0)).mean() / (2 * levels.var(axis=0, ddof=1).mean() + 1e-30)
    standard_error = 1 / np.sqrt(count * min(levels.shape[1], 3))
    return f"consecutive drops are correlated, {doubt}" if ratio < min(0.9, 1 - 3 * standard_error) else ""
