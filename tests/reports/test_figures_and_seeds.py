"""Rows of seeds, results per UE, sweeps, and the figures and tables that they give."""

import numpy as np
import pytest
from helpers import IDS, TRAFFIC, python, rows_of

import d2d_gym
from d2d_gym import CellConfig, InputError, evaluate, sweep
from d2d_gym.reports.comparison import ratio_of
from d2d_gym.scoring.rollout import Results
from d2d_gym.scoring.seeds import mean_of_seeds


def constant(level):
    return d2d_gym.per_ue(lambda rows: np.full((len(rows), 3), level))


SEEDS = [constant(level) for level in (0.1, 0.2, 0.4)]


@pytest.mark.parametrize("env_id", [IDS[0], TRAFFIC])
def test_a_list_is_one_row_with_the_mean_of_its_seeds(env_id, tmp_path):
    report = evaluate({"own": SEEDS}, env_id, episodes=30, trace=tmp_path / "trace.npz")
    row, singly = (
        report.policies["own"],
        [evaluate({"one": seed}, env_id, episodes=30).policies["one"] for seed in SEEDS],
    )
    assert row["seed_scores"] == [each["score"] for each in singly] and "3 seeds" in str(report)
    for key in ("score", "sum_ee", "missed", "vs_nash"):
        assert row[key] == pytest.approx(np.mean([each[key] for each in singly]))
        assert np.ptp(row[f"{key}_ci"]) > min(np.ptp([each[key] for each in singly]), 1)
    assert report.per_ue("own").ee.shape == (90, 8)
    with np.load(tmp_path / "trace.npz") as trace:
        assert trace.files == ["gains", "own[0]", "own[1]", "own[2]"]


@pytest.mark.parametrize("policies", [{"own": []}, {"own": [["se"]]}, [["se", "random"], "nash"]])
def test_seeds_need_one_name_and_one_list(policies):
    with pytest.raises(InputError, match="seed"):
        evaluate(policies, episodes=1)


@pytest.mark.slow
@pytest.mark.parametrize("drops", [30, 1000])
@pytest.mark.parametrize("seeds", [3, 5])
@pytest.mark.parametrize("spread", [0.003, 0.03, 0.3])
def test_a_row_of_seeds_covers_the_true_mean_and_ratio(seeds, drops, spread):
    rng, covered = np.random.default_rng(0), []
    for _ in range(500):
        luck = rng.gamma(6, 1 / 6, drops)  # about as skewed as the default id's scores
        skill = 1 + spread * (rng.gamma(8, 1, (seeds, 1)) - 8) / 8**0.5
        row = mean_of_seeds(
            [Results({"sum_ee": own}) for own in skill * luck + rng.normal(0, 0.05, (seeds, drops))]
        )
        intervals = row.interval("sum_ee"), ratio_of(row, Results({"sum_ee": luck}), "sum_ee")[1]
        covered.append([low <= 1 <= high for low, high in intervals])
    assert np.mean(covered, axis=0).min() >= 0.9


def test_each_ues_results_are_those_of_the_trace(tmp_path):
    report = evaluate("dinkelbach", IDS[2], episodes=5, trace=tmp_path / "trace.npz")
    with np.load(tmp_path / "trace.npz") as trace:
        powers_w, measured = (
            trace["dinkelbach"],
            d2d_gym.measure(CellConfig(), trace["gains"], trace["dinkelbach"]),
        )
    own = report.per_ue("dinkelbach")
    for name in ("ee", "rate", "qos_met"):
        np.testing.assert_allclose(getattr(own, name), getattr(measured, name).mean(axis=1))
    np.testing.assert_allclose(
        own.power_w, np.dstack([powers_w[..., :5].sum(2), powers_w[..., 5]]).mean(axis=1)
    )
    best = np.dstack([measured.sinr[..., :5].max(axis=2), measured.sinr[..., 5]])
    np.testing.assert_allclose(own.sinr_db, 10 * np.log10(best.mean(axis=1)))


def test_a_cdf_counts_silent_ues_too(tmp_path):
    pairs_off = d2d_gym.per_agent({"d2d": constant(-1.0), "cellular": "se"})
    report = evaluate({"_off $": pairs_off}, episodes=10)
    line = report.plot_cdf("sinr_db", path=tmp_path / "cdf.pdf").axes[0].lines[0]
    np.testing.assert_allclose(line.get_xdata(), np.sort(report.per_ue("_off $").sinr_db[:, 5:], axis=None))
    np.testing.assert_allclose(line.get_ydata(), np.arange(51, 81) / 80)
    assert (tmp_path / "cdf.pdf").read_bytes().startswith(b"%PDF")
    assert report.plot_cdf("ee", "cellular").axes[0].get_xlabel() == "cellular EE (bit/Hz/J)"
    with pytest.raises(InputError, match="one of the extensions"):
        report.plot_cdf("ee", path=tmp_path / "cdf.txt")


def test_a_latex_table_has_each_mean_with_its_interval(tmp_path):
    report = evaluate({"a_b & 100%": "se"}, episodes=40)
    text, row = report.to_latex(tmp_path / "t.tex", ["sum_ee", "qualified"]), report.policies["a_b & 100%"]
    assert text == (tmp_path / "t.tex").read_text() and "sum EE (bit/Hz/J)" in text
    half = row["sum_ee_ci"][1] - row["sum_ee"]
    assert rf"a\_b \& 100\% & ${row['sum_ee']:.1f} \pm {half:.1f}$ & no \\" in text
    with pytest.raises(InputError, match="Did you mean 'sum_ee'"):
        report.to_latex(columns=["sum_e"])


def test_a_sweep_is_evaluate_at_each_point_on_a_true_axis(tmp_path):
    policies = {"own": SEEDS, "gnn": "learned-local"}
    result = sweep(policies, grid={"num_d2d": np.array([12, 2, 5])}, episodes=5, min_rate_d2d=1)
    direct = [evaluate(policies, episodes=5, min_rate_d2d=1, num_d2d=n).policies["own"] for n in (2, 5, 12)]
    assert [report.setup["config"]["num_d2d"] for report in result.reports] == [12, 2, 5]
    axes = result.plot("d2d_ee", tmp_path / "figure.svg").axes[0]
    assert axes.lines[0].get_xydata().tolist() == [
        [n, row["d2d_ee"]] for n, row in zip((2, 5, 12), direct, strict=True)
    ]
    bars = [segment[:, 1] for segment in axes.collections[0].get_segments()]
    np.testing.assert_allclose(bars, [row["d2d_ee_ci"] for row in direct])
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("number of D2D pairs", "D2D EE (bit/Hz/J)")
    result.to_csv(tmp_path / "rows.csv")
    rows = rows_of(tmp_path / "rows.csv")
    assert [row["num_d2d"] for row in rows] == ["12", "12", "2", "2", "5", "5"]
    assert "trained on" in next(
        row["note"] for row in rows if row["policy"] == "gnn"
    ) and "trained on" in str(result)
    assert result.to_latex().count(r"\pm") == 6


@pytest.mark.parametrize(
    ("objectives", "label"),
    [
        (["sum_ee"], "score (bit/Hz/J)"),
        (["sum_rate"], "score (bit/s/Hz)"),
        (["fair"], "score"),
        (["sum_ee", "sum_rate"], "score"),
    ],
)
def test_the_score_has_the_unit_of_its_objective(objectives, label):
    assert sweep("random", grid={"objective": objectives}, episodes=2).plot().axes[0].get_ylabel() == label


@pytest.mark.parametrize(
    ("values", "places", "unit"),
    [(["5 dBm", "23 dBm", "33 dBm"], [5, 23, 33], "(dBm)"), (["10 mW", 0.2], [0.01, 0.2], "(W)")],
)
def test_powers_lie_at_their_size(values, places, unit):
    axes = (
        sweep("se", grid={"max_power_d2d_w": values, "fading": ["none", "rayleigh"]}, episodes=2)
        .plot()
        .axes[0]
    )
    np.testing.assert_allclose(axes.lines[0].get_xdata(), places)
    assert axes.get_xlabel().endswith(unit)
    assert axes.get_legend_handles_labels()[1] == ["se, fading=none", "se, fading=rayleigh"]


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        (None, "give a dict"),
        ({}, "is empty"),
        ({"num_d2d": 4}, "give a list"),
        ({"num_d2ds": [4]}, "Did you mean"),
        ({"num_d2d": [2, 0]}, "num_d2d is 0"),
    ],
)
def test_a_bad_grid_is_refused_before_anything_is_played(grid, message):
    with pytest.raises(InputError, match=message):
        sweep(lambda observation: 1 / 0, grid=grid)


def test_a_sweep_needs_no_torch():
    code = "import d2d_gym, sys; d2d_gym.sweep('se', grid={'num_d2d': [2]}, episodes=2).plot()"
    assert "torch" not in python(f"{code}; print(*sys.modules)").split()
