"""The settings, keys, tables and curves of the usual underlay paper."""

import re

import gymnasium as gym
import numpy as np
import pytest
from helpers import IDS, TRAFFIC, MovingControls, RandomDynamics, mixed_utility
from hypothesis import given
from hypothesis import strategies as st

import d2d_gym
from d2d_gym import CellConfig, InputError, evaluate, load_report, sweep
from d2d_gym.reports.latex import latex_cell


def test_an_sinr_target_is_a_minimum_rate_in_place_of_the_ids():
    config = gym.make("D2DLongRun-v0", min_sinr_d2d_db=0).unwrapped.config
    assert (config.min_rates == 1).all() and CellConfig(**config.to_dict()) == config
    assert config.replace(min_sinr_d2d_db=-10).min_rate_d2d == pytest.approx(np.log2(1.1))
    assert config.replace(min_rate_d2d=3).min_sinr_d2d_db is None
    per_ue = CellConfig(min_sinr_cellular_db=[0, 10, 20]).min_rates[5:]
    assert per_ue == pytest.approx(np.log2([2, 11, 101]))
    assert evaluate("nash", min_sinr_d2d_db=3, episodes=1).setup["changed"] == ["min_sinr_d2d_db"]


def test_a_ue_is_in_outage_below_its_sinr_target():
    cell = {"action": "discrete", "min_sinr_d2d_db": 10, "min_sinr_cellular_db": -5, "episodes": 20}
    below = {
        "d2d": lambda episode: (episode.sinr[..., :5].max(axis=1) < 10).mean(),
        "cellular": lambda episode: (episode.sinr[..., 5] < 10**-0.5).mean(),
    }
    row = evaluate("random", metrics=below, **cell).policies["random"]
    for role in below:
        assert 0 < row[role] == pytest.approx(row[f"{role}_outage"], abs=1e-3)


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ({"min_sinr_d2d_db": 3, "min_rate_d2d": 2}, "either the rate or the SINR"),
        ({"scenario": TRAFFIC, "min_sinr_d2d_db": 0}, "deadline set the QoS"),
        ({"num_cellular": 0, "min_sinr_cellular_db": 0}, "num_cellular is 0"),
    ],
)
def test_an_sinr_target_that_cannot_hold_is_refused(cell, message):
    with pytest.raises(InputError, match=message):
        d2d_gym.parallel_env(**cell)


@pytest.mark.parametrize("cell", [{}, {"fixed_cellular": True}, {"battery_j": 0.002}])
def test_the_papers_keys_are_those_of_a_hand_count(cell):
    def sent_w(episode):
        return episode.info["powers"]

    by_hand = {
        "d2d_sum_rate": lambda episode: episode.rate[:, :5].sum(axis=1).mean(),
        "d2d_power_w": lambda episode: sent_w(episode)[..., :5].sum(axis=1).mean(),
        "cellular_power_w": lambda episode: sent_w(episode)[..., 5].mean(),
        "d2d_outage": lambda episode: 1 - episode.qos_met[:, :5].mean(),
        "cellular_outage": lambda episode: 1 - episode.qos_met[:, 5:].mean(),
        "throughput_mbit_per_s": lambda episode: 2 * episode.rate.sum(axis=1).mean(),
        "d2d_throughput_mbit_per_s": lambda episode: 2 * episode.rate[:, :5].sum(axis=1).mean(),
        "network_ee_mbit_per_j": lambda episode: 2 * episode.rate.sum() / episode.consumed_power_w.sum(),
    }
    metrics = {f"my_{name}": function for name, function in by_hand.items()}
    report = evaluate("random", bandwidth_hz=2e6, metrics=metrics, episodes=10, **cell)
    for name in by_hand:
        assert report.episodes["random"][name] == pytest.approx(report.episodes["random"][f"my_{name}"])
        assert report.policies["random"][f"{name}_ci"] is not None
    assert "throughput_mbit_per_s" not in evaluate("random", episodes=1, **cell).policies["random"]


def test_under_traffic_the_outage_counts_packets():
    row = evaluate("random", TRAFFIC, episodes=4, max_power_cellular_w=1e-4).policies["random"]
    assert 0 < row["cellular_outage"] == pytest.approx(1 - row["cellular_qos"])


@given(*[st.floats(0, 1)] * 3)
def test_a_shares_interval_in_latex_stays_within_zero_and_one(a, b, c):
    low, mean, high = sorted(round(each, 5) for each in (a, b, c))
    cell = latex_cell({"missed": mean, "missed_ci": [low, high]}, "missed")
    if found := re.fullmatch(r"\(?([\d.]+) \\pm ([\d.]+)\)?(e-\d+)?", cell):
        value, side = (float(each + (found[3] or "")) for each in found.groups()[:2])
        assert value - side >= 0 and value + side <= 1 + 1e-12
    else:
        assert all(0 <= float(each) <= 1 for each in re.findall(r"[\d.]+(?:e-\d+)?", cell))


def test_parameters_has_every_setting_with_an_effect_and_no_other(tmp_path):
    report = evaluate("nash", "D2DUrban-v1", min_sinr_d2d_db=3, action="discrete", episodes=2)
    table = report.parameters()
    assert {"carrier_ghz", "speed_m_s", "step_duration_s", "num_levels", "noise_figure_db"} <= table.keys()
    assert not {"path_loss_exponent", "min_rate_d2d", "reward", "battery_j", "csi_delay_steps"} & table.keys()
    assert table["num_channels"] == 3 and re.search(r"D2D power limit +0.2 +W \(23.0 dBm\)", str(table))
    assert r"carrier frequency & $2$ & GHz \\" in table.to_latex(tmp_path / "table.tex")
    assert (tmp_path / "table.tex").read_text() == table.to_latex()
    plain = evaluate("nash", episodes=2).parameters()
    assert not {"carrier_ghz", "mobility", "step_duration_s", "num_levels"} & plain.keys()
    given = evaluate("nash", gains=d2d_gym.sample_gains(IDS[0], 2)).parameters()
    assert "gains" in given and not {"cell_radius_m", "fading"} & given.keys()


def test_parameters_of_a_file_name_the_users_code_without_running_it(tmp_path):
    hooks = {"controls": MovingControls(), "dynamics": RandomDynamics(), "objective": mixed_utility}
    report = evaluate(
        "nash", episodes=1, episode_length=1, miss_price=1, path_loss=lambda d: 60 + 0 * d, **hooks
    )
    report.to_json(tmp_path / "report.json")
    table = load_report(tmp_path / "report.json").parameters()
    assert table == report.parameters() and table["objective"] == "helpers:mixed_utility"
    assert table["controls"].startswith("helpers:MovingControls(") and "path_loss_exponent" not in table


def test_a_sweep_over_sets_of_gains():
    gains = d2d_gym.sample_gains(IDS[0], 4)
    result = sweep("nash", grid={"gains": {"all": gains, "two pairs": gains[:, :, 3:, 3:]}})
    assert [report.setup["config"]["num_d2d"] for report in result.reports] == [5, 2]
    assert result.reports[0].nash["score"] == evaluate("nash", gains=gains).nash["score"]
    assert "two pairs & " in result.to_latex() and result.plot().axes[0].get_xlabel() == "gains"
    with pytest.raises(InputError, match="need labels"):
        sweep("nash", grid={"gains": [gains, gains]})


def test_each_point_of_a_sweep_can_have_its_own_policy():
    result = sweep({"it": "{action}"}, grid={"action": {"se": "continuous", "nash": "discrete"}}, episodes=1)
    assert [report.to_dict()["policies"]["it"]["source"]["policy"] for report in result.reports] == [
        ["se"],
        ["nash"],
    ]


def test_result_files_with_hooks_merge_and_verify_by_what_the_hooks_do(cli, tmp_path):
    cell = {"controls": MovingControls(), "objective": mixed_utility, "miss_price": 1, "episode_length": 2}
    d2d_gym.register("Hooked-v0", **cell)
    evaluate("random", "Hooked-v0", episodes=3).to_json("random.json")
    stored = load_report("random.json")
    assert list(stored.merge(evaluate("se", "Hooked-v0", episodes=3)).policies) != ["random"]

    def doubled(move):
        return 2 * mixed_utility(move)

    doubled.__qualname__ = "mixed_utility"
    for change in ({"objective": doubled}, {"controls": MovingControls(seed=1)}, {"controls": None}):
        with pytest.raises(InputError, match="cannot be paired"):
            stored.merge(evaluate("se", "Hooked-v0", episodes=3, **change))
    assert cli("verify", "random.json", "random", "--env", "Hooked-v0")[0] == 0
    assert cli("verify", "random.json", "se", "--env", "Hooked-v0")[0] == 1
    code, _, error = cli("verify", "random.json", "random")
    assert code == 2 and "is never run" in error


def test_a_sweeps_parameters_list_the_swept_values():
    table = sweep("nash", grid={"num_d2d": [2, 4]}, episodes=1, seed=7, objective="sum_rate").parameters()
    assert (table["num_d2d"], table["num_cellular"], table["seed"]) == ((2, 4), 3, 7)
    assert re.search(r"D2D pairs +2 / 4 .*fading +Rayleigh.*objective +sum rate", str(table), re.DOTALL)
    assert r"path loss & 128.1 + 37.6 log(d) \& more &" in table.to_latex(
        values={"path_loss": "128.1 + 37.6 log(d) & more"}
    )
    with pytest.raises(InputError, match="Did you mean 'path_loss'"):
        table.to_latex(values={"pathloss": "free space"})


def test_a_sweeps_parameters_keep_the_points_where_a_setting_is_off():
    table = sweep("nash", grid={"csi_error_db": [0, 3], "max_sinr_db": [None, 30]}, episodes=1).parameters()
    assert (table["csi_error_db"], table["max_sinr_db"]) == ((0, 3), (None, 30))
    assert "none / 30" in str(table)


def test_a_printed_comparison_says_whether_the_difference_is_significant():
    report = evaluate({"a": "dinkelbach", "b": "random", "c": "dinkelbach"}, episodes=30)
    assert "(significantly higher)" in str(report.compare("a", "b"))
    assert "(significantly lower)" in str(report.compare("b", "a"))
    assert "(not significant), ratio 1.000" in str(report.compare("a", "c"))


def test_a_report_on_gains_says_when_the_noise_drowns_them():
    gains = 1e-6 * d2d_gym.sample_gains(IDS[0], 4)
    drowned, thermal = (
        " ".join(str(evaluate("nash", gains=gains, **noise)).split())
        for noise in ({}, {"bandwidth_hz": 1e6, "noise_figure_db": 4})
    )
    assert "noise power is -40.0 dBm. That is more than the median link receives" in drowned
    assert "noise power is -110.0 dBm." in thermal and "median link" not in thermal
    assert "of Nash" in thermal and "of Nash" not in drowned  # nash has a negative score there


def test_the_reward_of_a_users_objective_is_proportional_to_its_score_at_any_scale():
    settings = {"objective": mixed_utility, "miss_price": 20, "reward_scale": 0.01}
    row = evaluate("random", episodes=5, **settings).policies["random"]
    assert row["missed"] > 0 and row["reward"] == pytest.approx(0.01 * row["score"] / 8)


@pytest.mark.parametrize("config", [gym.make(IDS[0]), IDS[0], {"num_d2d": 5}], ids=["env", "id", "dict"])
def test_a_function_of_a_config_refuses_anything_else(config):
    gains, powers = d2d_gym.sample_gains(IDS[0], 2), np.full((3, 6), 0.01)
    solvers = d2d_gym.baselines
    calls = [
        *((each, gains, powers) for each in (d2d_gym.measure, solvers.best_response, solvers.run_algorithm1)),
        *((each, gains) for each in (solvers.solve_nash, solvers.solve_optimum)),
        *((each, gains) for each in (solvers.ee_se_gaps, solvers.price_of_anarchy)),
        *((each, -20) for each in (solvers.tradeoff_curve, solvers.symmetric_gaps)),
        (lambda config: d2d_gym.load_gains(gains, config),),
    ]
    for function, *arguments in calls:
        with pytest.raises(InputError, match=r"env\.unwrapped\.config"):
            function(config, *arguments)
