"""A policy's row in a report: its keys, their values, and the order of the rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from d2d_gym.catalog.setup import ScoringSetup
from d2d_gym.game.rules import has_selfish_game
from d2d_gym.policies.policy import Policy
from d2d_gym.reports.comparison import ratio_of
from d2d_gym.reports.report_file import EPISODE_KEYS
from d2d_gym.scoring.coverage import doubtful_keys
from d2d_gym.scoring.keys import KEYS, RATIOS, Kind
from d2d_gym.scoring.qualifying import conditions, is_too_close
from d2d_gym.scoring.rollout import Results
from d2d_gym.support.errors import InputError

# Names that a custom metric cannot have: a row's keys, followed by the JSON-only and the CSV-only keys.
RESERVED = {*KEYS, "qualified", "too_close_to_call", "knows", "knows_checked", "note", "doubtful_intervals"}
RESERVED |= {"seed_scores", "qos_required", "method", "train_steps", "tuned_settings"}
RESERVED |= {"source", *EPISODE_KEYS.values()}
RESERVED |= {"policy", "env", "episodes", "seed", "format", "changed"}
Score = dict[str, Any]


def summarise(setup: ScoringSetup, policy: Policy, results: Results, reference: Results) -> Score:
    """Return one policy's means with their intervals, and its comparison with the equilibrium."""
    config = setup.config
    score = dict[str, Any]()
    for name in dict.fromkeys([*KEYS, *results.metrics]):
        key = KEYS.get(name)
        if key and key.kind is Kind.RATIO:
            score[name], score[f"{name}_ci"] = ratio_of(results, reference, key.of)
        elif results.has(name):
            score[name], score[f"{name}_ci"] = results.mean(name), results.interval(name)
        elif name in results.metrics or not KEYS[name].is_optional or (KEYS[name].of and config.bandwidth_hz):
            score[name] = score[f"{name}_ci"] = None
    if results.delays is not None:
        within = results.delays.cumsum()
        steps = np.argmax(20 * within >= 19 * within[-1])
        score["delay_p95_s"] = float(steps * config.step_duration_s) if within[-1] else None
    for part in policy.parts:
        for note in part.notes({name: results.has(name) for name in results.metrics}):
            policy.add_note(note)
    if not has_selfish_game(setup.rules):
        score["score_vs_nash"] = score["score_vs_nash_ci"] = None
    qos_conditions = conditions(results, reference)
    if vacuous := [name for name, condition in qos_conditions.items() if condition.allowed >= 1]:
        policy.add_note(
            f"nash rarely meets the {' or '.join(vacuous)} QoS here, so qualified is not meaningful"
        )
    score["qualified"] = all(condition.met for condition in qos_conditions.values())
    score.update(too_close_to_call=is_too_close(results, reference), knows=policy.knows)
    is_checked = policy.knows_checked or policy.knows in ("global", "oracle")
    score.update(knows_checked=is_checked and not policy.holds_env, note=policy.note)
    score["doubtful_intervals"] = " ".join(doubtful_keys(results, reference, RATIOS))
    if results.seeds:
        score["seed_scores"] = [seed.mean("score") for seed in results.seeds]
    score.update(qos_required=reference.has_qos, method=policy.origin.method)
    if policy.origin.train_steps is not None:
        score["train_steps"] = policy.origin.train_steps
    if policy.settings:
        score["tuned_settings"] = dict(policy.settings)
    score["decision_time_s"] = float(np.median(results.decisions_s))
    return {name: list(value) if isinstance(value, tuple) else value for name, value in score.items()}


def ranking_key(scores: Mapping[str, Score], setup: Mapping[str, Any]) -> str:
    """Return the metric that ranks the rows. With opponents, the score and sum EE map to the learners'."""
    rank_by: str = setup["rank_by"]
    among_opponents = all("own_score" in score for score in scores.values())
    return (
        {"score": "own_score", "sum_ee": "own_reward"}.get(rank_by, rank_by) if among_opponents else rank_by
    )


def ranked(scores: Mapping[str, Score], setup: Mapping[str, Any]) -> list[str]:
    """Return the names, best first."""
    rank_by = setup["rank_by"]
    key = ranking_key(scores, setup)
    if all(score.get(key) is None for score in scores.values()):
        raise InputError(f"No policy has a value of {rank_by} here; rank by another metric, such as score.")
    is_custom = key in setup["metrics"]
    least_first = key in setup.get("less_is_better", ()) if is_custom else KEYS[key].less_is_better
    sign = 1 if least_first else -1

    def sort_key(name: str) -> tuple[bool, float]:
        value = scores[name].get(key)
        comes_last = rank_by == "sum_ee" and not scores[name]["qualified"]
        return comes_last, np.inf if value is None else sign * value

    return sorted(scores, key=sort_key)
