"""Run a policy on the drops of a stored report, and check that it reproduces one of the rows."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from d2d_gym.catalog.registry import POLICIES
from d2d_gym.catalog.setup import scoring_setup
from d2d_gym.game.ids import DEFAULT, SCENARIOS
from d2d_gym.game.scenario import CODE_KEYS
from d2d_gym.reports import pairing
from d2d_gym.reports.evaluation import evaluate
from d2d_gym.reports.merging import Entry, ReportData, why_not_paired
from d2d_gym.support.errors import InputError, brief

# The probability that a stochastic policy is rejected as different from its own row.
_SIGNIFICANCE = 0.001
# Such a policy passes only if two one-sided tests show that the mean scores agree within this fraction.
_MARGIN = 0.02
_CONFIDENCE = 0.99
# The other metrics on the leaderboard. Each may deviate by the fraction of episodes whose scores differ.
_SHARES = ("missed", "starved")
_LABELS = ("knows", "method", "train_steps")
_NAME = "replay"


class Verdict(NamedTuple):
    passed: bool
    text: str


def _keywords(
    stored: ReportData, training: Mapping[str, Any], env: str | None, given: Mapping[str, Any]
) -> dict[str, Any]:
    """Return the keywords with which `evaluate` recreates the file's scenario."""
    setup = stored.setup
    base = env or (setup["env"] if setup["env"] in SCENARIOS else DEFAULT)
    code = {name: value for name, value in given.items() if name in CODE_KEYS}
    base_setup = scoring_setup(base, [], code)
    supplied = vars(base_setup.config) | vars(base_setup.rules)
    keywords = setup["config"] | setup["game"] | training
    # A file must never name code to run, so the code comes from the caller's environment or keywords.
    for name in [name for name, value in keywords.items() if pairing.is_code(name, value)]:
        value = supplied.get(name)
        if name != "reward" and isinstance(value, str | None):
            raise InputError(
                f"The file's {name} is {brief(keywords[name])}, but code named in a result file is never "
                f"run. Supply the environment with --env module:Id, or add --set {name}=module:name."
            )
        del keywords[name]
    if "agents" in setup and base_setup.learners is None and "opponents" not in given:
        if setup["opponents"] not in POLICIES:
            raise InputError(
                f"The file's opponents are {brief(setup['opponents'])}, which is not a built-in policy. "
                "Supply them with --env, or with --set opponents=POLICY."
            )
        keywords["opponents"] = setup["opponents"]
    if len(setup.get("agents", ())) == 1:
        keywords["agent"] = setup["agents"][0]
    if setup["gains"] and given.get("gains") is None and base_setup.dataset is None:
        raise InputError(
            f"The file was scored on the gains of {brief(setup['gains'])}; give them with --gains."
        )
    return keywords | {"env": base, "episodes": setup["episodes"], "seed": setup["seed"]} | dict(given)


def _why_not_equivalent(stored: np.ndarray, replayed: np.ndarray) -> str:
    """Return why the mean scores of two runs of a stochastic policy are not shown to be equal, or ""."""
    from scipy.special import stdtrit

    gaps = replayed - stored
    gap = abs(gaps.mean())
    error = gaps.std(ddof=1) / math.sqrt(len(gaps)) if len(gaps) > 1 else math.inf
    degrees = max(len(gaps) - 1, 1)
    scores = f"its score is {stored.mean():.6g}, and the replay's is {replayed.mean():.6g}"
    if gap > stdtrit(degrees, 1 - _SIGNIFICANCE / 2) * error:
        return f"differs by more than chance: {scores}"
    if gap + stdtrit(degrees, _CONFIDENCE) * error > _MARGIN * abs(stored).mean():
        return f"is undecided, as there are too few episodes to show agreement within {_MARGIN:.0%}: {scores}"
    return ""


def _mismatched_field(stored: Entry, replay: Entry, slack: float) -> str:
    """Describe the first metric or label of the row that the replay does not reproduce, or return ""."""
    stated = {key: value for key, value in stored.row.items() if value is not None}
    wrong = [key for key in _SHARES if key in stated and abs(stated[key] - replay.row[key]) > slack + 1e-9]
    wrong += [key for key in _LABELS if key in stated and replay.row.get(key) not in (None, stated[key])]
    if stored.row["qualified"] != replay.row["qualified"] and not replay.row["too_close_to_call"]:
        wrong.append("qualified")
    if "outdated" in stored.source:  # Earlier releases defined these two differently.
        wrong = [key for key in wrong if key not in ("missed", "qualified")]
    for key in (key for key in wrong if key != "train_steps" or "trained_on" in replay.source):
        return f"its {key} is {brief(stored.row.get(key))}, and the replay's is {brief(replay.row[key])}"
    return ""


def _judge(stored: ReportData, name: str, replay: Entry, is_stochastic: bool) -> Verdict:
    """Match each replayed seed to a seed of the row. If all match, check the row's other fields too."""
    entry = stored.entries[name]
    same_machine = stored.versions_of(entry) == pairing.machine()
    unmatched = dict(enumerate(entry.by_seed()))
    differs = []
    for scores, weights in zip(replay.by_seed(), replay.source["weights_sha256"], strict=True):
        hashes = entry.source["weights_sha256"]
        candidates = [seed for seed in unmatched if hashes[seed] in (None, weights)]
        if not candidates:
            cause = "different weights" if weights else "weights, but the policy has none to compare"
            return Verdict(False, f"{name} has {cause if unmatched else 'fewer seeds than were given'}")
        seed = min(candidates, key=lambda seed: abs(unmatched[seed] - scores).sum())
        expected = unmatched.pop(seed)
        differs.append(pairing.differing(expected, scores))
        if is_stochastic and (cause := _why_not_equivalent(expected, scores)):
            return Verdict(False, f"{name} {cause}")
        if not (is_stochastic or pairing.same_scores(expected, scores, same_machine)):
            return Verdict(
                False,
                f"{name} differs in {differs[-1].sum():,} of {len(expected):,} episodes, first in episode "
                f"{differs[-1].argmax()}; its score is {expected.mean():.6g}, and the replay's is "
                f"{scores.mean():.6g}",
            )
    count = int(np.sum(differs))
    if not unmatched and (wrong := _mismatched_field(entry, replay, float(np.mean(differs)))):
        return Verdict(False, f"{name} has the same scores, but {wrong}")
    seeds = len(entry.by_seed())
    what = f"{len(differs)} of the {seeds} seeds of {name}" if unmatched else f"the row {name}"
    if is_stochastic:
        return Verdict(
            True,
            "The policy draws its own random numbers, so individual episodes cannot be checked. A paired "
            f"test shows that its mean score is within {_MARGIN:.0%} of the mean score of {what}.",
        )
    text = (
        f"The policy reproduces {what}: each episode's score agrees within a relative tolerance of "
        f"{pairing.TOLERANCE:g}"
    )
    if count:
        text += (
            f", except in {count:,} of the episodes. The file was written on another processor or with other "
            "library versions"
        )
    return Verdict(True, f"{text}.")


def _replay(stored: ReportData, policies: Sequence[str], keywords: Mapping[str, Any]) -> Entry:
    data = evaluate({_NAME: list(policies)}, **keywords)._paired()
    if cause := why_not_paired(stored, data):
        raise InputError(
            f"The scenario differs from the one in the file: {cause}. Check --env, --set and --gains."
        )
    return data.entries[_NAME]


def verify(stored: ReportData, policies: Sequence[str], env: str | None, given: Mapping[str, Any]) -> Verdict:
    """Return whether `policies`, as the seeds of one policy, reproduce a row of a report.

    Args:
        env, given: an environment id and keywords of `evaluate`. They supply the code and gains, which a
            file cannot hold.
    """
    # The row that names the policy comes first, so that a failure is reported for that row.
    names = sorted(
        stored.entries, key=lambda name: policies[0] not in (name, *stored.entries[name].source["policy"])
    )
    trainings = {name: stored.training_settings_of(stored.entries[name]) for name in names}
    failures: list[str] = []
    for training in {repr(each): each for each in trainings.values()}.values():
        rows = [name for name in names if trainings[name] == training]
        try:
            keywords = _keywords(stored, training, env, given)
            replay = _replay(stored, policies, keywords)
        except InputError:
            if failures:  # The policy need not accept the observations of every row.
                continue
            raise
        verdicts = [_judge(stored, name, replay, False) for name in rows]
        if not any(verdict.passed for verdict in verdicts):
            # Metrics and traces make the batches smaller, which changes how a network in float32 rounds.
            small_batch = _replay(stored, policies, keywords | {"metrics": {_NAME: lambda episode: 0.0}})
            verdicts = [
                max(first, _judge(stored, name, small_batch, False), key=lambda verdict: verdict.passed)
                for first, name in zip(verdicts, rows, strict=True)
            ]
        if not any(verdict.passed for verdict in verdicts):
            again = _replay(stored, policies, keywords)
            if pairing.differing(replay.by_seed(), again.by_seed()).any():
                verdicts = [_judge(stored, name, replay, True) for name in rows]
        for verdict in verdicts:
            if verdict.passed:
                return verdict
            failures.append(verdict.text)
    return Verdict(
        False,
        "\n".join(
            ["The policy does not reproduce any row of this file:", *(f"  {text}." for text in failures)]
        ),
    )
