"""The metadata of a report: its setup, and the provenance of each row."""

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
from d2d_gym.scoring.rollout import Batch, run_policy
from d2d_gym.scoring.user_metrics import Functions, LessIsBetter, measure_with
from d2d_gym.support.errors import InputError, brief, check_choice, check_int, unknown

_PROBED_EPISODES = 8
Seeds = Mapping[str, Sequence[Policy]]


def describe_game(setup: ScoringSetup, episodes: int, seed: int) -> dict[str, Any]:
    """Return the environment id, settings, episode count and seed of a report on simulated gains."""
    return {
        "env": str(setup.env_id),
        "changed": list(changed_settings(setup.env_id, setup.scenario)),
        "config": setup.config.to_dict(),
        "game": setup.rules.to_dict(),
        "episodes": episodes,
        "seed": seed,
    } | setup.describe_learners()


def _probe_metrics(metrics: Functions, scenario: Scenario, drops: Drops) -> dict[str, list[float]]:
    """Return each metric's values for the random policy. A metric that fails on it is left out."""
    batches: list[Batch] = []
    run_policy(Random(scenario), scenario, drops, [batches.append])
    probes = {}
    for name, function in metrics.items():
        with suppress(Exception):  # The user did not ask for this run, so it must not fail.
            # A metric may keep state between episodes, so the probe calls a copy.
            copy = {name: cloudpickle.loads(cloudpickle.dumps(function))}
            probes[name] = [
                value
                for batch in batches
                for value in measure_with(copy, scenario.config, batch)[name].tolist()
            ]
    return probes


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
    # A user's function can be edited without being renamed, so its results on a few drops are recorded.
    probe_drops = replace(drops, count=min(drops.count, _PROBED_EPISODES), regret=False)
    scenario = setup.scenario
    if scenario.users_code and (plain := scenario.without_training_settings()).users_code:
        # Random actions cover the range of the controls, which a fixed action would not.
        probe = Random(plain) if plain.rules.has_hooks else MaxPower(plain)
        described["probe_scores"] = run_policy(probe, plain, probe_drops).metrics["score"].tolist()
    if setup.learners and opponents is not None and opponents.runs_users_code:
        # Two runs show how much the scores vary if the opponents are stochastic.
        runs = (run_policy(setup.load("random"), scenario, probe_drops) for _ in range(2))
        described["opponent_probes"] = [run.metrics["score"].tolist() for run in runs]
    if metrics:
        described["metric_probes"] = _probe_metrics(metrics, scenario, probe_drops)
    return described | {"fingerprint": fingerprint(described)}


def describe_source(given: Sequence[Any], seeds: Sequence[Policy]) -> dict[str, Any]:
    """Return the `Entry.source` of a row. `given` holds the source of each loaded policy in `seeds`."""
    shared = origin_of_seeds([seed.origin for seed in seeds])
    source = {
        "policy": list(map(label_of, given)),
        "load": all(isinstance(each, str | os.PathLike) for each in given),
        "weights_sha256": [seed.origin.weights_sha256 for seed in seeds],
    }
    training = {"trained_on": shared.trained_on, "trained_for": shared.trained_for}
    return source | {key: value for key, value in training.items() if value is not None}


def _checked_by_policy(keyword: str, stated: Any, policies: Seeds) -> Mapping[str, Any]:
    if not isinstance(stated, Mapping | None):
        raise InputError(f"{keyword} is {brief(stated)}; give a dict whose keys are the policies' names.")
    by_text = {str(name): value for name, value in (stated or {}).items()}
    for name in by_text.keys() - policies.keys():
        raise InputError(f"In {keyword}: {unknown('policy', name, policies)}")
    return by_text


def state_origins(policies: Seeds, methods: Any, train_steps: Any) -> None:
    """Record the methods and training steps that the caller states. A conflicting method is refused."""
    for name, method in _checked_by_policy("methods", methods, policies).items():
        method = check_choice(
            "method", method.replace("_", "-") if isinstance(method, str) else method, METHODS
        )
        for seed in policies[name]:
            if seed.origin.method not in (None, method):
                raise InputError(
                    f"{name} is {seed.origin.method}, not {method}. Do not specify a method for this policy."
                )
            seed.origin = seed.origin._replace(method=method)
    for name, steps in _checked_by_policy("train_steps", train_steps, policies).items():
        steps = check_int(f"train_steps of {name}", steps, 1, 10**15)
        for seed in policies[name]:
            seed.origin = seed.origin._replace(train_steps=steps)
