"""When a 95% interval may cover much less: over too few skewed episodes, or over episodes that are alike."""

from collections.abc import Iterator, Mapping

import numpy as np

from d2d_gym.game.recordings import Recording
from d2d_gym.scoring.keys import Kind, kind_of
from d2d_gym.scoring.rollout import Results

# Below this many episodes, a sample seldom shows how skewed the drops are.
_LEAST_EPISODES = 50
_EPISODES_PER_SKEW = 25
_COMPARED_GAINS = 256


def is_doubtful(values: np.ndarray) -> bool:
    """Whether Student's interval for the mean of `values` is in doubt, by Cochran's rule on their skew."""
    spread = values.std()
    if len(values) < 2 or spread <= 1e-12 * abs(values).max():
        return len(values) > 1  # equal values give no width, yet a rare episode may differ
    standard = (values - values.mean()) / spread
    skew = (standard * standard * standard).mean()
    return bool(len(values) < _LEAST_EPISODES + _EPISODES_PER_SKEW * skew**2)


def doubtful_keys(played: Results, nash: Results, ratios: Mapping[str, str]) -> Iterator[str]:
    """Yield the keys whose intervals are in doubt. Those of shares hold for any distribution."""
    for name in filter(played.has, played.metrics):
        values = np.log(played.metrics[name]) if kind_of(name) is Kind.GEOMETRIC else played.samples(name)
        if kind_of(name) is not Kind.SHARE and is_doubtful(values):
            yield name
    for key, name in ratios.items():
        if played is not nash and played.has(name) and nash.mean(name):
            ratio = played.mean(name) / nash.mean(name)
            if is_doubtful(played.samples(name) - ratio * nash.samples(name)):
                yield key


def dependence_note(recording: Recording) -> str:
    """Return a note if a caller's episodes do not look independent, as every interval takes them to be."""
    first_steps = recording.episodes[:100_000, 0].reshape(min(len(recording.episodes), 100_000), -1)
    levels = np.log(first_steps[:, :: 1 + first_steps.shape[1] // _COMPARED_GAINS] + 1e-30)
    count = len(levels)
    doubt = "so the intervals may be far too narrow"
    if count > 1 and recording.is_one_sequence:
        return f"its episodes are cut from one sequence and need not be independent, {doubt}"
    if count < 4:
        return ""
    # Von Neumann's ratio is about 1 for independent drops, and less where neighbours are alike.
    ratio = np.square(np.diff(levels, axis=0)).mean() / (2 * levels.var(axis=0, ddof=1).mean() + 1e-30)
    standard_error = 1 / np.sqrt(count * min(levels.shape[1], 3))
    return f"neighbouring drops are alike, {doubt}" if ratio < min(0.9, 1 - 3 * standard_error) else ""
