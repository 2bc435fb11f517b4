"""The suite core-v2."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from helpers import IDS, ROOT
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import trim_mean

from d2d_gym import InputError, evaluate, load_report, suite
from d2d_gym.leaderboard import bootstrap, core

RESULTS = ROOT / "docs/results"
SIMULATION = runpy.run_path(ROOT / "scripts/suite_coverage.py")


def files(*names):
    return {env: [RESULTS / env / f"{name}.json" for name in names] for env in core.IDS}


def published(env, name):
    return load_report(RESULTS / env / f"{name}.json").policies[name]["score"]


@given(st.integers(1, 10), st.integers(0, 99))
def test_the_interquartile_mean_is_scipys_trimmed_mean(seeds, seed):
    scores = np.random.default_rng(seed).normal(size=(seeds, len(core.IDS)))
    assert bootstrap.interquartile_mean(scores) == pytest.approx(trim_mean(scores, 0.25, axis=None))


@pytest.mark.slow
@pytest.mark.parametrize("seeds", [3, 5])
@pytest.mark.parametrize("method", ["normal seeds", "skewed seeds", SIMULATION["SHARED"]])
def test_the_interval_covers_the_truth(method, seeds):
    assert SIMULATION["coverage"](method, seeds, 100) >= 0.9


@given(st.integers(2, 9), st.integers(0, 99))
def test_repeating_a_result_as_more_seeds_keeps_its_mean(copies, seed):
    scores = np.random.default_rng(seed).normal(size=(1, len(core.IDS)))
    assert bootstrap.interquartile_mean(scores.repeat(copies, 0)) == pytest.approx(trim_mean(scores[0], 0.25))


def test_seeds_are_drawn_whole_only_where_the_same_policies_play_all_ids():
    shared = files("price-local", "random", "dinkelbach")
    shuffled = {env: own[::-1] if number % 2 else own for number, (env, own) in enumerate(shared.items())}
    result = suite({"shared": shared, "shuffled": shuffled, "ppo": files("ppo")})
    assert result.iqm_ci["shuffled"] == result.iqm_ci["shared"]
    for name, whole_seeds in (("shared", True), ("ppo", False)):
        rows = [
            [load_report(path) for path in paths]
            for paths in (shared if whole_seeds else files(name)).values()
        ]
        scores = [
            np.vstack([next(iter(each.to_dict()["policies"].values()))["episode_scores"] for each in own])
            for own in rows
        ]
        assert result.iqm_ci[name] == bootstrap.interval(np.stack(scores, 1), core.anchors(), whole_seeds)


def test_the_frozen_anchors_are_those_of_the_files_and_of_the_docs():
    page = (ROOT / "docs/suite.md").read_text()
    for (env, one), anchors in zip(core.ONE.items(), core.anchors().mean(axis=-1).T, strict=True):
        assert anchors == pytest.approx([published(env, core.ZERO), published(env, one)], rel=1e-3)
        assert f"| {env} | {anchors[0]:.6g} | `{one}` | {anchors[1]:.6g} |" in page


def test_scores_are_normalised_between_the_anchors():
    best = {env: RESULTS / env / f"{name}.json" for env, name in core.ONE.items()}
    result = suite(
        {"zero": files("dinkelbach"), "one": best, "two": files("price-local", "price-neighbours")}
    )
    assert list(result.iqm) == ["one", "two", "zero"] and result.scores["two"].shape == (2, 8)
    assert result.scores["one"] == pytest.approx(1, abs=1e-3)
    assert result.iqm_ci["zero"] == pytest.approx((0, 0), abs=1e-3)
    zero, one, own = (published(IDS[0], name) for name in ("dinkelbach", "price-local", "price-neighbours"))
    assert result.scores["two"][1, 0] == pytest.approx((own - zero) / (one - zero), abs=1e-3)
    assert "only the variation between drops: one, zero." in repr(result)
    assert result.iqm_ci["two"][0] < result.iqm["two"] < result.iqm_ci["two"][1]


@pytest.mark.slow
def test_a_policy_that_is_played_scores_as_its_file():
    result = suite({"played": files("price-local") | {IDS[0]: "price-local"}, "stored": files("price-local")})
    assert result.scores["played"] == pytest.approx(result.scores["stored"], abs=1e-3)


@pytest.mark.parametrize(
    ("method", "cause"),
    [
        (
            files("price-local") | {IDS[0]: ["se", "se"]},
            "unequal numbers of seeds: 2 on D2DUnderlay-v0, 1 on",
        ),
        ({IDS[0]: "se"}, "no policy or result for D2DUnderlayCrowded-v0"),
        (files("price-local") | {IDS[1]: "se"}, IDS[1]),
        (
            files("price-local") | {IDS[0]: files("price-local")["D2DVehicles-v1"]},
            "is not a valid result for D2DUnderlay-v0",
        ),
        ("lyapunov", "mine on D2DUnderlay-v0"),
    ],
)
def test_a_method_that_does_not_fit_is_refused_before_any_play(method, cause, monkeypatch):
    monkeypatch.setattr("d2d_gym.leaderboard.suite._score_seeds", None)
    with pytest.raises(InputError, match=cause):
        suite({"mine": method})


def test_a_report_on_other_drops_is_refused():
    with pytest.raises(InputError, match="episodes is 5, not 1000"):
        suite({"mine": files("price-local") | {IDS[0]: evaluate("price-local", episodes=5)}})


def test_the_command_takes_files_and_writes_a_plot_and_a_table(cli):
    each = RESULTS / "{id}"
    entries = [
        f"a&b={each}/price-local.json",
        f"a&b={each}/price-neighbours.json",
        *(own[0] for own in files("nash").values()),
    ]
    code, out, _ = cli("suite", *entries, "--plot", "suite.pdf", "--latex", "suite.tex")
    expected = suite({"both": files("price-local", "price-neighbours")}).iqm["both"]
    assert code == 0 and f" {expected:.3f} [" in out and "\nnash " in out
    assert "a\\&b & neighbours &" in Path("suite.tex").read_text() and Path("suite.pdf").exists()
