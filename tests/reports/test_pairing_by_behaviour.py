"""Result files are paired, pooled and verified by what their functions do, and not by their names."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import GAUSSIAN, ROOT, SOLO, TRAFFIC

from d2d_gym import InputError, evaluate, from_gains, less_is_better, load_report
from d2d_gym.leaderboard import core

RESULTS = ROOT / "docs/results"


def among(watts, name="rule", rng=None):
    def rule(gains, config):
        return np.full((3, 6), watts) * (rng.uniform(0.9, 1.1, (3, 6)) if rng else 1)

    rule.__name__ = name
    return evaluate({name: "dinkelbach"}, SOLO, opponents=from_gains(rule), episodes=8)


def test_opponents_pair_only_if_they_act_alike():
    assert list(among(0.01).merge(among(0.01, "renamed")).policies) == ["rule", "renamed"]
    rng = np.random.default_rng(0)
    assert len(among(0.01, rng=rng).merge(among(0.01, rng=rng)).policies) == 2
    for first, second in ((among(0.01), among(0.0101)), (among(0.01, rng=rng), among(0.02, rng=rng))):
        with pytest.raises(InputError, match="opponents act differently"):
            first.merge(second)


def test_metrics_of_one_name_pair_only_if_they_are_one_function():
    def report(policy, **metrics):
        return evaluate(policy, episodes=8, metrics=metrics)

    def loud(threshold_w):  # 0 for the reference at both thresholds
        return lambda episode: (episode.info["powers"] > threshold_w).mean()

    first = report("se", loud=loud(0.1))
    assert first.merge(report("random", loud=loud(0.1))).compare("se", "random", "loud").difference
    for other in (loud(0.15), less_is_better(loud(0.1))):
        for earlier in ([first], [report("fixed"), first]):
            with pytest.raises(InputError, match="metrics named loud are different"):
                earlier[0].merge(*earlier[1:], report("random", loud=other))


def test_result_files_of_seeds_give_the_row_of_one_joint_run(tmp_path):
    seeds = [lambda seen, level=level: np.full(18, level) for level in (0.1, 0.2, 0.4)]
    paths = [tmp_path / f"{number}.json" for number in range(3)]
    for seed, path in zip(seeds, paths, strict=True):
        evaluate({path.stem: seed}, episodes=8).to_json(path)
    copy = shutil.copy(paths[0], tmp_path / "copy.json")
    report = evaluate({"files": [*paths, copy], "live": seeds}, episodes=8)
    report.to_json(tmp_path / "both.json")
    files, live = (load_report(tmp_path / "both.json").policies[name] for name in ("files", "live"))
    for key in (
        "score",
        "score_ci",
        "score_vs_nash_ci",
        "seed_scores",
        "missed",
        "fair_vs_nash",
        "qualified",
    ):
        assert files[key] == pytest.approx(live[key]), key
    assert files["missed_ci"] is None and "mean of 3 seeds" in str(
        evaluate({"a": paths}, episodes=8).details()
    )
    for given, episodes, cause in ((paths, 9, "episodes is 8, not 9"), ([paths[0], "se"], 8, "mix result")):
        with pytest.raises(InputError, match=cause):
            evaluate({"mine": given}, episodes=episodes)


@pytest.mark.parametrize(
    "rewritten",
    [
        {"parse_int": float},
        {"parse_float": lambda text: int(text[:-2]) if text.endswith(".0") else float(text)},
    ],
)
def test_a_file_whose_whole_numbers_were_rewritten_is_the_same_report(cli, rewritten):
    report = evaluate("max-power", GAUSSIAN, episodes=4)
    Path("r.json").write_text(json.dumps(json.loads(json.dumps(report.to_dict()), **rewritten)))
    loaded = load_report("r.json")
    assert (str(loaded), loaded.to_latex(columns=["missed"])) == (
        str(report),
        report.to_latex(columns=["missed"]),
    )
    assert cli("verify", "r.json", "max-power")[0] == 0


NOISY = """import numpy as np, d2d_gym
rng = np.random.default_rng(0)
def rule(level, spread):
    return d2d_gym.per_ue(lambda rows: level + spread * rng.normal(size=(len(rows), 3)))
steady, louder, wild = rule(0.3, 0.01), rule(0.34, 0.01), rule(0.3, 0.5)
"""


def test_verify_passes_a_random_policy_only_if_it_is_shown_to_be_equivalent(cli):
    Path("noisy_rules.py").write_text(NOISY)
    for name, episodes in (("steady", 200), ("wild", 10)):
        assert (
            cli("evaluate", f"noisy_rules:{name}", "--episodes", episodes, "--json", f"{name}.json")[0] == 0
        )
    cases = [
        ("steady", "steady", 0, "within 2%"),
        ("steady", "louder", 1, "more than chance"),
        ("wild", "wild", 1, "undecided"),
    ]
    for file, policy, expected, words in cases:
        code, out, _ = cli("verify", f"{file}.json", f"noisy_rules:{policy}")
        assert code == expected and words in out, out
    evaluate("learned-local", episodes=4).to_json("trained.json")
    assert "has weights, but the policy has none" in cli("verify", "trained.json", "noisy_rules:steady")[1]


@pytest.mark.slow
def test_verify_passes_a_file_that_was_scored_in_smaller_batches(cli):
    Path("batch_rule.py").write_text(
        "import d2d_gym, numpy as np\n"
        "policy = d2d_gym.per_ue(lambda rows: np.full((len(rows), 3), 0.5 + 1e-3 * (len(rows) > 8000)))"
    )
    # The rule stands for a network in float32, whose rounding depends on the batch.
    flags = "--env", TRAFFIC, "--episodes", 1100, "--set", "episode_length=60"
    assert cli("evaluate", "batch_rule:policy", *flags, "--json", "r.json", "--trace", "t.npz")[0] == 0
    assert cli("verify", "r.json", "batch_rule:policy")[0] == 0


@pytest.mark.slow
def test_the_suite_takes_only_the_named_row_of_a_folder_and_each_file_once(cli):
    for env in core.IDS:
        Path("rows", env).mkdir(parents=True)
        for name, copy in (("random", "random"), ("random", "again"), ("dinkelbach", "dinkelbach")):
            shutil.copy(RESULTS / env / f"{name}.json", f"rows/{env}/{copy}.json")
    mixed = cli("suite", "random=rows")[1]
    assert mixed == cli("suite", f"random={RESULTS}/{{id}}/random.json")[1] != ""
    assert "no results for a policy named mine" in cli("suite", "mine=rows")[2]


def test_a_leaderboard_that_cannot_be_written_is_printed(cli, monkeypatch):
    def full(*arguments):
        raise OSError(28, "No space left on device", "board.md")

    monkeypatch.setattr("d2d_gym.leaderboard.page.write_leaderboard", full)
    Path("results").mkdir()
    code, out, error = cli(
        "leaderboard", "max-power", "--env", GAUSSIAN, "--episodes", 2, "--out", "board.md"
    )
    assert code and "max-power" in out and "No space" in error
