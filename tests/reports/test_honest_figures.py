import csv
import itertools

import numpy as np
import pytest
from helpers import LOCAL_PPO, NEIGHBOURS_PPO, TRAFFIC, paper_model
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from d2d_gym import CellConfig, InputError, evaluate
from d2d_gym.baselines import solve_optimum
from d2d_gym.scoring.intervals import interquartile_mean, share_interval


@pytest.mark.slow
@pytest.mark.parametrize("seeds", range(2, 11))
@pytest.mark.parametrize(
    "scores", [stats.norm(), stats.t(3), stats.lognorm(0.3)], ids=["normal", "t", "skewed"]
)
def test_the_interval_over_seeds_covers(seeds, scores):
    truth = scores.ppf(np.linspace(0.25, 0.75, 1001)).mean()
    found = np.array([interquartile_mean(row)[1] for row in scores.rvs((1500, seeds), random_state=0)])
    assert ((found[:, 0] <= truth) & (truth <= found[:, 1])).mean() >= 0.92


@given(st.integers(2, 300), st.floats(0, 1))
def test_a_share_of_zeros_and_ones_has_the_exact_interval(count, share):
    met = round(count * share)
    exact = stats.binomtest(met, count).proportion_ci()
    assert share_interval(1.0 * (np.arange(count) < met)) == pytest.approx(tuple(exact), abs=1e-7)


@pytest.mark.parametrize("miss", [0.002, 0.02, 0.3])
def test_the_interval_of_a_share_covers_when_misses_come_together(miss):
    rng = np.random.default_rng(0)
    shares = 1 - (rng.random((1000, 100)) < miss) * rng.choice([0.03, 1 / 3, 1], (1000, 100))
    found, truth = np.array([share_interval(row) for row in shares]), 1 - miss * (0.03 + 4 / 3) / 3
    assert ((found[:, 0] <= truth) & (truth <= found[:, 1])).mean() >= 0.94


@pytest.mark.parametrize(
    "settings", [{}, {"max_interference_w": 1e-20}, {"env": TRAFFIC}, {"agent": "d2d_0"}]
)
@pytest.mark.parametrize("episodes", [2, 100])
def test_intervals_of_shares_stay_in_range_and_have_a_width(settings, episodes):
    for score in evaluate(["dinkelbach", "max-power"], episodes=episodes, **settings).policies.values():
        shares = [key for key in score if key.endswith(("_qos", "_met", "on_time", "worse_off"))]
        assert len(shares) >= 3
        for key in shares:
            low, high = score[f"{key}_ci"]
            assert 0 <= low <= score[key] <= high <= 1 and high - low > 1e-4


def test_the_threshold_is_part_of_the_gate():
    report = evaluate([NEIGHBOURS_PPO, "optimum"], episodes=50, max_interference_w=1e-8, rank_by="sum_ee")
    assert [(name, s["qualified"]) for name, s in report.policies.items()] == [
        ("optimum", True),
        (NEIGHBOURS_PPO, False),
    ]
    assert report.policies[NEIGHBOURS_PPO]["cellular_qos"] >= report.nash["cellular_qos"] - 0.01


@pytest.mark.slow
@pytest.mark.parametrize("threshold", ["-120 dBm", "-140 dBm"])
@pytest.mark.parametrize("action", ["continuous", "discrete"])
def test_the_optimum_keeps_a_threshold_through_the_actions(threshold, action):
    settings = {"max_interference_w": threshold, "action": action, "episode_length": 1, "episodes": 30}
    for score in evaluate(["optimum", "optimum-fair"], "D2DUrban-v1", **settings).policies.values():
        assert score["interference_met"] == 1 and score["d2d_qos"] > 0


def test_a_gate_that_says_nothing_is_noted():
    report = evaluate("random", episodes=5, min_rate_d2d=200, min_rate_cellular=50)
    assert (
        "qualified is not meaningful" in report.policies["random"]["note"]
        and str(report).count("rarely meets") == 1
    )
    assert "rarely meets" not in str(evaluate("random", episodes=5))


def test_a_csv_shows_what_was_changed(tmp_path):
    def changed(**settings):
        evaluate("random", episodes=2, **settings).to_csv(tmp_path / "scores.csv")
        with open(tmp_path / "scores.csv", encoding="utf-8-sig") as file:
            return next(csv.DictReader(file))["changed"]

    assert changed() == "" and changed(num_d2d=2, reward="se") == "num_d2d=2; reward=se"
    assert changed(gains=np.full((2, 3, 6, 6), 1e-4)) == "gains=an array"
    assert "opponents=se" in changed(agent="d2d_0", opponents="se")


@pytest.mark.parametrize("links", [10, 20])
def test_the_best_sum_rate_is_found_where_most_links_must_be_silent(links):
    config = CellConfig(
        num_d2d=links, num_cellular=0, num_channels=1, max_power_d2d_w=1, noise_power_w=0.01, min_rate_d2d=0
    )
    gains = np.random.default_rng(0).exponential(size=(100, 1, links, links))
    sets = (chosen for size in range(1, 5) for chosen in itertools.combinations(range(links), size))
    on = np.array([np.isin(range(links), chosen) for chosen in sets], float)
    best = [
        np.log2(1 + on * np.diag(g) / (on @ g - on * np.diag(g) + 0.01)).sum(axis=1).max()
        for g in gains[:, 0]
    ]
    assert (solve_optimum(config, gains, "sum_rate").value < 0.999 * np.array(best)).mean() <= 0.03


def test_fairness_against_nash_equals_a_count_by_hand(tmp_path):
    names = ["nash", "optimum", "wmmse"]
    scores = evaluate(names, episodes=30, trace=tmp_path / "t.npz").policies
    with np.load(tmp_path / "t.npz") as trace:
        ee = {
            name: np.array(
                [
                    paper_model(CellConfig(), g, p[-1])[1]
                    for g, p in zip(trace["gains"], trace[name], strict=True)
                ]
            )
            for name in names
        }
    assert (ee["wmmse"] == 0).any()
    for name in names:
        ratios = (ee[name] / ee["nash"]).ravel()
        assert scores[name]["fair_vs_nash"] == pytest.approx(stats.gmean(np.maximum(ratios, 1e-4)))
        assert scores[name]["worse_off"] == pytest.approx((ratios < 0.99).mean())


def test_compare_is_paired():
    report = evaluate([LOCAL_PPO, "dinkelbach"], episodes=300)
    a, b = (report.episodes[name]["sum_ee"] for name in (LOCAL_PPO, "dinkelbach"))
    expected = stats.bootstrap((a, b), lambda x, y, axis: x.mean(axis) / y.mean(axis), paired=True, rng=0)
    found = report.compare(LOCAL_PPO, "dinkelbach", "sum_ee")
    assert found.ratio == pytest.approx(a.mean() / b.mean())
    assert found.ci == pytest.approx(tuple(expected.confidence_interval), abs=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "metric", ["sum_ee", "vs_nash", "cellular_ee", "fair_vs_nash", "on_time", "delay_mean_s"]
)
def test_compare_gives_the_ratio_of_the_scores(metric):
    report = evaluate(["random", "fixed"], TRAFFIC, episodes=20)
    for other, score in (("fixed", report.policies["fixed"]), ("nash", report.nash)):
        found = report.compare("random", other, metric=metric)
        assert found.ratio == pytest.approx(report.policies["random"][metric] / score[metric])
        assert found.ci[0] <= found.ratio <= found.ci[1]


def test_compare_names_what_it_lacks():
    report = evaluate("random", episodes=2, num_cellular=0)
    with pytest.raises(InputError, match="randm"):
        report.compare("randm", "nash")
    with pytest.raises(InputError, match="cellular_ee"):
        report.compare("random", "nash", "cellular_ee")
