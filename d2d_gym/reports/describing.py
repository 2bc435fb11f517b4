"""What a report says of its setup, and of where each row came from."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import cloudpickle

from d2d_gym.baselines.blind import MaxPower, Random
from d2d_gym.catalog.setup import ScoringSetup, label_of
from d2d_gym.game.drops import Drops
from d2d_gym.game.idle import idle_settings
from d2d_gym.game.recordings import Recording
from d2d_gym.game.scenario import Scenario
from d2d_gym.game.settings import changed_settings
from d2d_gym.policies.origin import METHODS, origin_of_seeds
from d2d_gym.policies.policy import Policy
from d2d_gym.policies.team import AmongOpponents
from d2d_gym.reports.pairing import fingerprint, hash_of_gains
from d2d_gym.scoring.rollout import Batch, play
from d2d_gym.scoring.user_metrics import Functions, LessIsBetter, measure_with
from d2d_gym.support.errors import InputError, brief, check_choice, check_int, unknown

_PROBED_EPISODES = 8
Seeds = Mapping[str, Sequence[Policy]]


def describe_game(setup: ScoringSetup, episodes: int, seed: int) -> dict[str, Any]:
    """Return the id, the settings and the drops of a report on drawn gains."""
    return {
        "env": str(setup.env_id),
        "changed": list(changed_settings(setup.env_id, setup.scenario)),
        "config": setup.config.to_dict(),
        "game": setup.rules.to_dict(),
        "episodes": episodes,
        "seed": seed,
    } | setup.describe_learners()


def _probed(metrics: Functions, scenario: Scenario, drops: Drops) -> dict[str, list[float]]:
    """Return each metric's values for the random policy. One that has no value there is left out."""
    batches: list[Batch] = []
    play(Random(scenario), scenario, drops, [batches.append])
    found = {}
    for name, function in metrics.items():
        with suppress(Exception):  # the probe is ours, so its failure is not the metric's
            # A metric may collect the episodes that it is shown, so the probe calls a copy.
            copy = {name: cloudpickle.loads(cloudpickle.dumps(function))}
            found[name] = [
                value
                for batch in batches
                for value in measure_with(copy, scenario.config, batch)[name].tolist()
            ]
    return found


def describe_setup(
    setup: ScoringSetup,
    drops: Drops,
    recording: Recording | None,
    rank_by: str,
    metrics: Functions,
    any_policy: Policy,
) -> dict[str, Any]:
    """Return a report's `setup`."""
    config = setup.config
    described = describe_game(setup, drops.count, drops.seed)
    described |= {"gains": recording and recording.name, "rank_by": rank_by, "metrics": list(metrics)}
    if least_first := [name for name, function in metrics.items() if isinstance(function, LessIsBetter)]:
        described["less_is_better"] = least_first
    if (described["changed"] or recording) and (
        idle := idle_settings(setup.env_id, setup.scenario, recording is not None)
    ):
        described["idle"] = idle
    if recording is not None:
        described |= {
            "gains_read": recording.summary(config),
            "gains_sha256": hash_of_gains(recording.episodes),
        }
    opponents = any_policy.members["opponents"] if isinstance(any_policy, AmongOpponents) else None
    if opponents is not None:
        described["opponents_sha256"] = opponents.origin.weights_sha256
    # A user's function may change under one name, so a report records what it does on a few drops.
    few = replace(drops, count=min(drops.count, _PROBED_EPISODES), regret=False)
    scenario = setup.scenario
    if scenario.users_code and (plain := scenario.without_training_settings()).users_code:
        described["probe_scores"] = play(MaxPower(plain), plain, few).metrics["score"].tolist()
    if setup.learners and opponents is not None and opponents.runs_users_code:
        # Twice, since opponents that draw random numbers differ even from themselves.
        runs = (play(setup.load("random"), scenario, few) for _ in range(2))
        described["opponent_probes"] = [run.metrics["score"].tolist() for run in runs]
    if metrics:
        described["metric_probes"] = _probed(metrics, scenario, few)
    return described | {"fingerprint": fingerprint(described)}


def describe_source(given: Sequence[Any], seeds: Sequence[Policy]) -> dict[str, Any]:
    """Return the `Entry.source` of a row, for its seeds as they were `given` and as they were loaded."""
    shared = origin_of_seeds([seed.origin for seed in seeds])
    source = {
        "policy": list(map(label_of, given)),
        "load": all(isinstance(each, str | os.PathLike) for each in given),
        "weights_sha256": [seed.origin.weights_sha256 for seed in seeds],
    }
    training = {"trained_on": shared.trained_on, "trained_for": shared.trained_for}
    return source | {key: value for key, value in training.items() if value is not None}


def _by_name(keyword: str, stated: Any, policies: Seeds) -> Mapping[str, Any]:
    if not isinstance(stated, Mapping | None):
        raise InputError(f"{keyword} is {brief(stated)}; give a dict by the policies' names.")
    by_text = {str(name): value for name, value in (stated or {}).items()}
    for name in by_text.keys() - policies.keys():
        raise InputError(f"In {keyword}: {unknown('policy', name, policies)}")
    return by_text


def state_origins(policies: Seeds, methods: Any, train_steps: Any) -> None:
    """Give the policies the methods and training steps that the caller states. A known method stays."""
    for name, method in _by_name("methods", methods, policies).items():
        method = check_choice(
            "method", method.replace("_", "-") if isinstance(method, str) else method, METHODS
        )
        for seed in policies[name]:
            if seed.origin.method not in (None, method):
                raise InputError(f"{name} is {seed.origin.method}, not {method}; state no method for it.")
            seed.origin = seed.origin._replace(method=method)
    for name, steps in _by_name("train_steps", train_steps, policies).items():
        steps = check_int(f"train_steps of {name}", steps, 1, 10**15)
        for seed in policies[name]:
            seed.origin = seed.origin._replace(train_steps=steps)
