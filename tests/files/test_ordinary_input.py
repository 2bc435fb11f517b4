"""Ordinary input is read right, or is refused with advice that works."""

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import torch
from helpers import DOWNLINK, GAUSSIAN, IDS, TRAFFIC, VEHICLES

import d2d_gym
from d2d_gym import CellConfig, InputError, Layout, differentiable, evaluate, load_gains
from d2d_gym.game.settings import resolve
from d2d_gym.reports import evaluation
from d2d_gym.support import memory

GAINS = d2d_gym.sample_gains(CellConfig(num_d2d=2, num_cellular=1), 1)[0, 0]


@pytest.mark.parametrize("names", [["d2d_0", "d2d_1", "cellular_0"], ["Pair 1", "Pair 2", "CUE"]])
@pytest.mark.parametrize("form", ["wide", "long", "frame"])
def test_a_cellular_link_before_the_pairs_is_refused(names, form, tmp_path):
    def read(frame):
        if form == "frame":
            return load_gains(frame)
        (frame if form == "wide" else frame.stack().rename("gain")).to_csv(tmp_path / "a.csv")
        return load_gains(tmp_path / "a.csv")

    frame = pd.DataFrame(GAINS, pd.Index(names, name="tx"), pd.Index(names, name="rx"))
    np.testing.assert_allclose(read(frame)[0], GAINS)
    with pytest.raises(InputError, match="pairs first"):
        read(frame.sort_index().sort_index(axis=1))


def test_our_names_sorted_as_text_get_a_warning():
    names = [*sorted(f"d2d_{n}" for n in range(11)), "cellular_0"]
    with pytest.warns(UserWarning, match="numerical order"):
        load_gains(pd.DataFrame(np.eye(12) * 1e-3 + 1e-6, names, names))


@pytest.mark.parametrize("place", range(4))
@pytest.mark.parametrize("remarks", [["campus"] * 9, ["", "rain, heavy"] + [""] * 7, ["2024-05-01"] * 9])
def test_a_long_table_may_have_a_column_of_text(place, remarks, tmp_path):
    table = pd.DataFrame(GAINS).rename_axis(index="tx", columns="rx").stack().rename("gain").reset_index()
    table.insert(place, "site", remarks)
    table.to_csv(tmp_path / "a.csv", index=False)
    np.testing.assert_allclose(load_gains(tmp_path / "a.csv")[0], GAINS)


def test_a_column_that_gives_the_unit_is_not_ignored(tmp_path):
    (tmp_path / "a.csv").write_text(
        "tx,rx,gain,unit\n0,0,.5,amplitude\n0,1,.1,amplitude\n1,0,.1,amplitude\n1,1,.5,amplitude"
    )
    with pytest.raises(InputError, match="gives its unit as 'amplitude'"):
        load_gains(tmp_path / "a.csv")
    assert load_gains(tmp_path / "a.csv", unit="amplitude")[0, 0, 0] == 0.25


@pytest.mark.parametrize(("unit", "sign"), [("db", 1), ("loss-db", -1)])
def test_the_advice_for_unheard_links_is_in_the_files_unit(unit, sign):
    heard_db = sign * np.array([[-45, np.nan], [-85, -50]])
    with pytest.raises(InputError, match=f"write {-sign * np.inf} rather than 0"):
        load_gains(heard_db, unit=unit)
    advised = np.nan_to_num(heard_db, nan=-sign * np.inf, posinf=np.inf, neginf=-np.inf)
    assert load_gains(advised, unit=unit)[0] == pytest.approx(np.array([[10**-4.5, 0], [10**-8.5, 1e-5]]))
    with pytest.raises(InputError, match="25% of the values are 0 dB"):
        load_gains(np.nan_to_num(heard_db), unit=unit)


def test_powers_on_one_channel_need_no_axis_for_it():
    config = resolve(GAUSSIAN).config
    gains, powers = d2d_gym.sample_gains(config, 3), np.linspace(0, 2, 30).reshape(3, 10)
    expected = d2d_gym.measure(config, gains, powers[:, None]).rate
    np.testing.assert_array_equal(d2d_gym.measure(config, gains, powers).rate, expected)
    assert differentiable.score(GAUSSIAN, gains, torch.tensor(powers)).numpy() == pytest.approx(
        expected.sum(1)
    )
    np.testing.assert_array_equal(differentiable.limit_powers(GAUSSIAN, powers), powers.clip(max=1))
    rules = {"own": d2d_gym.from_gains(lambda gains, config: np.ones(10)), "full": "max-power"}
    assert evaluate(rules, GAUSSIAN, episodes=3).compare("own", "full", "score").difference == 0


@pytest.mark.parametrize("spread", [1, 30])
def test_pairs_alone_score_the_same_anywhere_on_a_map(spread):
    def score(shift_m):
        tx_m = spread * np.array([(0.0, 0.0), (60, 40)]) + shift_m
        report = evaluate("max-power", layout=Layout(tx_m, tx_m + np.array([15, 0])), episodes=2)
        return report.policies["max-power"]["score"]

    assert score((450_000, 5_400_000)) == pytest.approx(score((0, 0)))


def test_pairs_that_walk_on_a_map_stay_around_their_middle():
    def path_m(shift_m):
        layout = Layout(np.add([(-10, 0)], shift_m), np.add([(10, 0)], shift_m))
        env = gym.make(IDS[0], layout=layout, speed_m_s=500, cell_radius_m=30).unwrapped
        env.reset(seed=0)
        return [(env.step(np.zeros(3)), env.layout.points_m - shift_m)[1] for _ in range(19)]

    np.testing.assert_allclose(path_m((600, 550)), path_m((0, 0)), atol=1e-9)


@pytest.mark.parametrize(
    ("env", "given", "following"),
    [
        (DOWNLINK, {"path_loss": "3GPP-UMa"}, {"path_loss_exponent": 2, "reference_loss_db": 0}),
        (DOWNLINK, {"path_loss": "Log-Distance"}, {"path_loss_exponent": 3.76}),
        (GAUSSIAN, {"path_loss": lambda distance_m: distance_m}, {"path_loss_exponent": 2}),
        ("D2DUrban-v1", {"fading_correlation": 0.5}, {"fading": "rayleigh"}),
        (IDS[2], {"fading": "jakes", "speed_m_s": 1}, {"fading_correlation": None}),
        (TRAFFIC, {"traffic": "full-buffer", "packet_d2d_bits": None}, {"max_delay_d2d_s": None}),
    ],
)
def test_an_ids_setting_gives_way_to_the_users(env, given, following):
    assert resolve(env, **given).config.to_dict().items() >= following.items()


def test_the_users_own_settings_do_not_give_way():
    with pytest.raises(InputError, match="log-distance"):
        resolve(DOWNLINK, path_loss="3gpp-uma", path_loss_exponent=3)


@pytest.mark.parametrize(
    ("env", "name", "value"),
    [
        (GAUSSIAN, "cell_radius_m", 100),
        (GAUSSIAN, "miss_price", 1),
        (IDS[0], "csi_delay_steps", 2),
    ],
)
def test_a_setting_without_effect_is_named(env, name, value):
    usual, changed = (evaluate(["se", "dinkelbach"], env, episodes=3, **own) for own in ({}, {name: value}))
    for policy in usual.policies:
        np.testing.assert_array_equal(usual.episodes[policy]["score"], changed.episodes[policy]["score"])
    assert f"{name} has no effect" in str(changed)
    with pytest.warns(UserWarning, match=f"{name} has no effect"):
        gym.make(env, **{name: value})


@pytest.mark.parametrize(
    ("env", "name", "value"),
    [(VEHICLES, "min_rate_d2d", 5), (VEHICLES, "packet_interval_s", 0.05), (TRAFFIC, "min_rate_cellular", 5)],
)
def test_a_keyword_that_traffic_replaces_is_refused_and_a_file_with_it_still_opens(
    env, name, value, tmp_path
):
    for given in ({name: value}, {"config": {name: value}}):
        with pytest.raises(InputError, match=f"{name} is .*; leave it out"):
            gym.make(env, **given)
        with pytest.raises(InputError, match=f"{name} is .*; leave it out"):
            evaluate("se", env, **given)
    (tmp_path / "stored.toml").write_text(f"{name} = {value}")
    with pytest.warns(UserWarning, match=f"{name} has no effect"):
        gym.make(env, config=tmp_path / "stored.toml")


def test_a_fixed_cellular_ues_minimum_rate_counts_under_traffic():
    usual, changed = (evaluate("se", VEHICLES, episodes=3, min_rate_cellular=rate) for rate in (0, 30))
    assert changed.policies["se"]["score"] < usual.policies["se"]["score"] and "idle" not in changed.setup


@pytest.mark.parametrize(("steps", "what"), [(100, "The recorded actions"), (1, "The per-UE results")])
def test_a_job_that_cannot_fit_is_refused_before_any_policy_plays(steps, what, monkeypatch):
    monkeypatch.setattr(memory, "usable_bytes", lambda: 10**10 if steps > 1 else 10**9)
    monkeypatch.setattr(evaluation, "run_policy", None)
    loop = d2d_gym.through(gym.make(DOWNLINK, episode_length=steps), lambda _: np.zeros(40))
    with pytest.raises(InputError, match=what):
        evaluate({"first": "se", "loop": loop}, episodes=10**6)


@pytest.mark.parametrize(
    ("env", "settings"),
    [
        (VEHICLES, {"speed_m_s": 1, "mobility": "receivers-walk"}),
        (DOWNLINK, {"mobility": "walk"}),
    ],
)
def test_a_motion_that_cannot_move_the_cell_is_refused_when_the_env_is_made(env, settings):
    with pytest.raises(InputError, match="speed_m_s=0"):
        gym.make(env, **settings)


@pytest.mark.parametrize(
    "use",
    [
        d2d_gym.from_gains,
        d2d_gym.less_is_better,
        lambda function: d2d_gym.own_loop(gym.make(IDS[0]), function),
        lambda function: evaluate(function, episodes=1),
        lambda function: evaluate(d2d_gym.per_ue(function), episodes=1),
        lambda function: evaluate("se", metrics={"own": function}),
        lambda function: gym.make(IDS[0], observation=function),
        lambda function: gym.make(IDS[0], reward=function),
    ],
)
def test_a_function_with_other_parameters_is_refused_with_the_right_ones(use):
    with pytest.raises(InputError, match=r"takes \(a, b, c\), but it is called with"):
        use(lambda a, b, c: 0)
