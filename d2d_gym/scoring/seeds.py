"""Several training seeds of one policy, as one row of a report."""

from collections.abc import Sequence

import numpy as np

from d2d_gym.game.observations import KNOWLEDGE
from d2d_gym.policies.origin import origin_of_seeds
from d2d_gym.policies.policy import Policy
from d2d_gym.scoring.keys import Kind, kind_of
from d2d_gym.scoring.rollout import Results


def mean_of_seeds(seeds: list[Results]) -> Results:
    """Return each episode's mean over the seeds. A mean over packets pools the packets."""
    if len(seeds) == 1:
        return seeds[0]
    pooled = Results(seeds=seeds, has_qos=seeds[0].has_qos)
    for name in (name for name in seeds[0].metrics if all(name in seed.metrics for seed in seeds)):
        values = np.array([seed.metrics[name] for seed in seeds])
        if name in seeds[0].weights:
            weights = np.array([seed.weights[name] for seed in seeds])
            pooled.weights[name] = weights.mean(axis=0)
            pooled.metrics[name] = np.average(values, 0, weights + ~weights.any(axis=0))
        else:
            pooled.metrics[name] = (
                np.exp(np.log(values).mean(0)) if kind_of(name) is Kind.GEOMETRIC else values.mean(0)
            )
    for seed in seeds:
        pooled.decisions_s += seed.decisions_s
        pooled.per_ue += seed.per_ue
        pooled.delays = seed.delays if pooled.delays is None else pooled.delays + seed.delays
    return pooled


def as_one(seeds: Sequence[Policy]) -> Policy:
    """Return a placeholder policy with the highest information level and the notes of all seeds."""
    one = Policy(seeds[0].scenario)
    one.knows = max((seed.knows for seed in seeds), key=KNOWLEDGE.index)
    one.knows_checked = all(seed.knows_checked for seed in seeds)
    one.holds_env = any(seed.holds_env for seed in seeds)
    one.origin = origin_of_seeds([seed.origin for seed in seeds])
    if all(seed.settings == seeds[0].settings for seed in seeds):
        one.settings = seeds[0].settings
    for note in (note for seed in seeds for note in seed.note.split("; ")):
        one.add_note(note)
    return one
