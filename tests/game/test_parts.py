"""Pairs alone, discrete actions and observation functions. test_pitfalls and test_api cover them too."""

import dataclasses
import itertools
import os
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from helpers import (
    GRAPH_AGENT,
    IDS,
    LOCAL_PPO,
    PLANNING_RULES,
    ROOT,
    SOLO,
    VIEWS,
    Driver,
    own_and_heard,
    paper_model,
    python,
    random_powers,
)
from hypothesis import given
from hypothesis import strategies as st

import d2d_gym
from d2d_gym import CellConfig, InputError, Layout, evaluate, make_policy, measure, sample_gains
from d2d_gym.agents import train
from d2d_gym.baselines import ee_se_gaps, price_of_anarchy, solve_nash, solve_optimum, tradeoff_curve
from d2d_gym.catalog.registry import POLICIES

ALONE = {"num_cellular": 0, "num_channels": 2}
BASELINES = [name for name, entry in POLICIES.items() if not entry.is_trained and name not in PLANNING_RULES]


@given(st.integers(1, 9), st.integers(1, 4), st.integers(0, 10**6))
def test_pairs_alone_follow_the_papers_equations(pairs, channels, seed):
    env = gym.make(IDS[0], num_d2d=pairs, num_cellular=0, num_channels=channels).unwrapped
    env.reset(seed=seed)
    gains, info = env.gains, env.step(env.encode_powers(random_powers(env.config, 1, seed)[0]))[4]
    assert gains.shape == (channels, pairs, pairs) and info["powers"].shape == (channels, pairs)
    np.testing.assert_allclose([info["rate"], info["ee"]], paper_model(env.config, gains, info["powers"]))


def test_pairs_alone_are_a_cell_whose_cellular_ues_reach_no_one():
    full, alone = CellConfig(), CellConfig(num_cellular=0)
    gains = sample_gains(full, 20, 0)
    gains[:, :, 5, :5] = 0
    expected = solve_nash(full, gains).powers[..., :5]
    np.testing.assert_allclose(solve_nash(alone, gains[..., :5, :5]).powers, expected, atol=1e-9)
    best = solve_optimum(alone, gains[..., :5, :5])
    assert (best.value >= measure(alone, gains[..., :5, :5], expected).ee.sum(axis=1) * (1 - 1e-6)).all()
    assert ee_se_gaps(alone, gains[..., :5, :5]).cellular_ee is None
    assert price_of_anarchy(alone, gains[:3, :, :5, :5], starts=2).ratio_of_means >= 1
    with pytest.raises(InputError, match="num_cellular is 0"):
        tradeoff_curve(alone, -20)


def test_the_number_of_channels_follows_the_cellular_ues():
    config = CellConfig(num_cellular=4)
    assert config.num_channels == config.replace(num_cellular=0).num_channels == 4
    assert config.replace(num_cellular=0).replace(num_cellular=2).num_channels == 2
    assert dataclasses.replace(config, num_cellular=2).num_channels == 2
    assert CellConfig(**config.to_dict() | {"num_cellular": 2}).num_channels == 2
    assert CellConfig(**CellConfig(**ALONE).to_dict()) == CellConfig(**ALONE)
    assert gym.make("D2DUrban-v1", num_cellular=0).unwrapped.config.bs_path_loss is None
    with pytest.raises(InputError, match="Set num_cellular=5, or num_cellular=0"):
        gym.make(IDS[0], num_channels=5)


@pytest.mark.parametrize(
    "setting",
    [
        {"min_rate_cellular": 1},
        {"max_power_cellular_w": [0.1, 0.1]},
        {"max_interference_w": 1e-9},
        {"packet_cellular_bits": 1, "max_delay_cellular_s": 1},
        {"bs_path_loss": "3gpp-uma"},
    ],
)
def test_a_cellular_setting_needs_cellular_ues(setting):
    with pytest.raises(InputError, match=f"{next(iter(setting))} .*num_cellular is 0"):
        gym.make(IDS[0], **ALONE, **setting)


@pytest.mark.slow
def test_pairs_alone_in_scores_pictures_and_files(cli, untuned):
    Layout([(0, 0), (50, 0)], [(0, 9), (50, 9)]).to_csv("site.csv")
    Path("cell.toml").write_text('layout = "site.csv"\nnum_channels = 2\nbandwidth_hz = 1e6')
    config = CellConfig.from_file("cell.toml")
    np.save("gains.npy", sample_gains(config, 4))
    assert d2d_gym.load_gains("gains.npy").shape == (4, 2, 2, 2)
    report = evaluate(
        [name for name in BASELINES if name not in ("matching", "best-user", "opportunistic")],
        config="cell.toml",
        gains="gains.npy",
    )
    cellular = {key: value for key, value in report.policies["se"].items() if key.startswith("cellular")}
    assert set(cellular.values()) == {None}
    assert cellular.keys() == {
        key for key in evaluate("se", IDS[3], episodes=2).nash if key.startswith("cellular")
    }
    assert report.policies["dinkelbach"]["qualified"] and "None" not in str(report) + report.details()
    for command in (
        "evaluate nash --episodes 3 --json r.json --csv r.csv --plot plots --trace t.npz",
        "render nash --out a.png",
        "train --steps 1 --hp parallel_ues=4 --out ppo",
        "train --steps 1 --hp parallel_ues=4 --algo gnn --out gnn",
        "evaluate ppo gnn learned-global --episodes 2",
        "sweep --algo se --episodes 2 --jobs 1 --out sweep",
    ):
        code, _, err = cli(*command.split(), "--config", "cell.toml")
        assert code == 0, err
    assert "Use --set num_cellular=0 --set num_channels=2" in cli("evaluate", "ppo")[2]


@pytest.mark.slow
@pytest.mark.parametrize(("links", "published"), [(10, 2.82), (20, 3.62), (30, 4.15)])
def test_wmmse_on_the_gaussian_interference_channel(links, published):
    gains = np.random.default_rng(links).exponential(size=(4000, 1, links, links))
    cell = {"num_d2d": links, "num_cellular": 0, "num_channels": 1, "max_power_d2d_w": 1, "noise_power_w": 1}
    report = evaluate("wmmse", gains=gains, episode_length=1, min_rate_d2d=0, **cell)
    assert report.policies["wmmse"]["sum_rate"] == pytest.approx(published, rel=0.01)


@pytest.mark.parametrize("env_id", [IDS[0], SOLO])
def test_a_discrete_action_sends_the_powers_that_it_decodes_to(env_id):
    discrete = {"num_levels": 4, "range_db": 25}
    env = gym.make(env_id, action="discrete", **discrete)
    env.reset(seed=0), env.action_space.seed(0)
    for _ in range(20):
        action = env.action_space.sample()
        sent = env.decode_action(action)
        assert np.array_equal(env.step(action)[4]["powers"], sent[:, 0] if env_id == SOLO else sent)
        assert np.array_equal(env.decode_action(env.encode_powers(sent)), sent)
    with pytest.raises(InputError, match='add action="discrete"'):
        gym.make(env_id, **discrete)


def test_the_nearest_choice_keeps_the_total_power_and_the_loudest_channel():
    view = gym.make(IDS[0], num_d2d=3, num_cellular=2, action="discrete", num_levels=3, range_db=20).unwrapped
    asked = np.array([[0.004, 0, 1e-9, 0.05], [0.005, 0, 0, 0.09]])
    expected = [[0, 0, 0.002, 0.02], [0.02, 0, 0, 0.2]]
    np.testing.assert_allclose(view.decode_action(view.encode_powers(asked)), expected, rtol=1e-6)


def every_allocation(env):
    """The powers of all combinations of choices, and those choices."""
    levels, pairs = (env.action_space.nvec[0] - 1) // env.config.num_channels, env.config.num_d2d
    own = [range(env.action_space.nvec[0] if ue < pairs else levels + 1) for ue in range(env.config.num_ues)]
    return env.decode_action(np.array(list(itertools.product(*own))))


# The last cell is past the limit of the exact search.
@pytest.mark.slow
@pytest.mark.parametrize(
    "cell",
    [
        {"num_d2d": 2, "num_cellular": 3, "num_levels": 3, "max_interference_w": 1e-6},
        {"num_d2d": 3, "num_cellular": 2, "num_levels": 7},
        {"num_d2d": 4, "num_cellular": 0, "num_channels": 2, "min_rate_d2d": 6},
        {"num_d2d": 5, "num_cellular": 1, "num_levels": 8, "max_interference_w": 1e-6},
    ],
)
def test_the_discrete_optimum_equals_exhaustive_search(cell):
    env = gym.make(IDS[0], action="discrete", cell_radius_m=60, **cell).unwrapped
    options, policy = every_allocation(env), make_policy("optimum", env)
    for seed in range(10):
        observation, result = env.reset(seed=seed)[0], measure(env.config, env.gains, options)
        lawful = (result.interference_w[..., -1] <= cell.get("max_interference_w", np.inf)).all(axis=1)
        served = np.where(lawful, result.qos_met.sum(axis=1), -1)
        info = env.step(policy.predict(observation)[0])[4]
        assert info["qos_met"].sum() == served.max()
        assert info["ee"].sum() == pytest.approx(result.ee.sum(axis=1)[served == served.max()].max())


def test_discrete_nash_leaves_no_better_choice_or_says_so():
    settings = {"action": "discrete", "num_levels": 5, "cell_radius_m": 100}
    env, unsettled = gym.make(IDS[0], **settings).unwrapped, 0
    policy, gains = make_policy("nash", env), sample_gains(env.config, 40, 0)
    for drop in gains:
        choices = policy.predict(env.reset(options={"gains": drop})[0])[0]
        now, gain = env.step(choices)[4]["rewards"], 0
        for ue, choice in itertools.product(range(8), range(16)):
            gain = max(
                gain, env.step(np.where(np.arange(8) == ue, choice, choices))[4]["rewards"][ue] - now[ue]
            )
        unsettled += gain > 1e-9
    report = evaluate("nash", gains=gains, **settings)
    assert 0 < unsettled < 30 and report.nash["note"].startswith(f"{unsettled} of 40 solves")
    assert (report.episodes["nash"]["exploitability"] > 1e-9).sum() == unsettled


@pytest.mark.slow
def test_every_policy_plays_with_discrete_actions(tmp_path, untuned):
    names = [
        *(name for name in BASELINES if not name.endswith(("linq", "sticky", "opportunistic", "best-user"))),
        LOCAL_PPO,
        GRAPH_AGENT,
    ]
    evaluate(names, action="discrete", num_levels=3, range_db=20, episodes=3, trace=tmp_path / "t.npz")
    with np.load(tmp_path / "t.npz") as trace:
        for name in names:
            assert set(trace[name].round(7).ravel()) <= {0, 0.002, 0.02, 0.2}
            assert (trace[name][..., :5] > 0).sum(axis=-2).max() == 1


@pytest.mark.slow
def test_train_learns_discrete_actions(tmp_path, few_validations):
    run = train(tmp_path / "run", action="discrete", steps=400_000)
    report = evaluate({"run": run}, action="discrete", episodes=300)
    assert report.policies["run"]["reward"] > 0.9 * report.nash["reward"]
    with pytest.raises(InputError, match="use --algo ppo"):
        train(tmp_path / "sac", algo="sac", action="discrete")


@pytest.mark.parametrize("view", VIEWS)
@pytest.mark.parametrize("fault", [28, -1, 1.5, np.nan, 2**40])
def test_a_choice_outside_the_action_set_raises_and_changes_nothing(view, fault):
    driver, untouched = Driver(view, action="discrete"), Driver(view, action="discrete")
    driver.reset(0), untouched.reset(0)
    with pytest.raises(InputError, match="from 0 to 27"):
        driver.step(np.full(driver.shape, fault))
    assert data_equivalence(driver.step(), untouched.step(), exact=True)


def test_an_observation_function_sees_what_the_ues_know():
    seen = []
    env = gym.make(IDS[2], observation=lambda known: seen.append(known) or known.rate[..., None])
    env.reset(seed=0)
    last_gains, calls = env.unwrapped.gains, len(seen)
    observation, _, _, _, info = env.step(np.zeros(18))
    known, result = seen[-1], measure(env.unwrapped.config, last_gains, info["powers"])
    assert len(seen) == calls + 1 and np.array_equal(observation, info["rate"].astype(np.float32))
    for array, expected in zip(
        (known.gains, known.powers, known.interference_w),
        (last_gains, info["powers"], result.interference_w),
        strict=True,
    ):
        assert np.array_equal(array, [expected]) and not array.flags.writeable


@pytest.mark.parametrize("view", VIEWS)
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda rows: rows[0], "return shape .drops, UEs, features."),
        (lambda rows: rows * np.nan, "returned nan for feature 0 of d2d_0"),
        (lambda rows: rows[..., :1], "1 features per UE, but 7"),
        (lambda rows: None, "real numbers"),
    ],
)
def test_a_bad_observation_raises_and_changes_nothing(view, spoil, message):
    broken = []

    def observe(known):
        return spoil(own_and_heard(known)) if broken else own_and_heard(known)

    settings = {"scenario": IDS[3], "episode_length": 2, "opponents": "se"}
    driver, untouched = (
        Driver(view, observation=observe, **settings),
        Driver(view, observation=own_and_heard, **settings),
    )
    driver.reset(0), untouched.reset(0)
    for call in (driver.step, lambda: driver.reset(None if view == "shared" else 5), driver.step):
        broken.append(True)
        with pytest.raises(InputError, match=message):
            call()
        broken.clear()
    assert data_equivalence(
        *([each.step()[:2], each.reset(None)] for each in (driver, untouched)), exact=True
    )


def test_an_observation_function_in_training_and_scoring(cli):
    Path("mine.py").write_text(
        "from helpers import own_and_heard\ndef seen(known):\n    return own_and_heard(known)"
    )
    flag = ["--set", "observation=mine:seen"]
    assert cli("train", "--steps", 1, "--hp", "parallel_ues=8", "--out", "run", *flag)[0] == 0
    assert cli("train", "--out", "run", "--resume", "--steps", 300)[0] == 0
    assert "Use --set observation=mine:seen" in cli("evaluate", "run")[2]
    policies = {
        "run": "run",
        "rows": d2d_gym.per_ue(lambda rows: rows[:, :3] * 0),
        "dinkelbach": "dinkelbach",
    }
    scores = evaluate(policies, observation="mine:seen", episodes=4).policies
    assert [scores[name]["knows"] for name in policies] == ["global", "global", "local"]
    assert (
        scores["dinkelbach"]["sum_ee"] == evaluate("dinkelbach", episodes=4).policies["dinkelbach"]["sum_ee"]
    )
    Path("cell.toml").write_text('observation = "mine:seen"')
    assert "may not run" in cli("evaluate", "nash", "--config", "cell.toml")[2]


def test_a_baseline_plays_the_same_whatever_the_env_shows():
    plain, custom = gym.make(IDS[0]), gym.make(IDS[0], observation=own_and_heard)
    assert np.array_equal(
        *(make_policy("dinkelbach", env).predict(env.reset(seed=1)[0])[0] for env in (plain, custom))
    )


UNCOMPILED = """
import numpy as np, d2d_gym, pinned
from d2d_gym.radio import physics
assert not hasattr(physics.sinr, "_numba_type_")
for name in pinned.SMALL_TRAJECTORIES:
    pinned.check(name)
"""
SMALL_SCORES = """
import d2d_gym
for action in ("continuous", "discrete"):
    cell = {"num_d2d": 1, "num_cellular": 2} | ({"num_levels": 2} if action == "discrete" else {})
    report = d2d_gym.evaluate(["optimum", "se"], episodes=1, action=action, **cell)
    print(*(score["sum_ee"] for score in (report.nash, *report.policies.values())))
for env_id in ("D2DUnderlayTraffic-v1", "D2DUrban-v1", "D2DAdHoc-v1"):
    report = d2d_gym.evaluate("dinkelbach", env_id, episodes=1, num_d2d=2, episode_length=25)
    print(report.nash["sum_ee"], report.policies["dinkelbach"]["reward"])
"""


@pytest.mark.slow
def test_without_the_compiler_the_results_are_the_same():
    variables = {
        "NUMBA_DISABLE_JIT": "1",
        "PYTHONWARNINGS": "error",
        "PYTHONPATH": str(ROOT / "tests/project"),
    }
    plain, compiled = python(UNCOMPILED + SMALL_SCORES, env=os.environ | variables), python(SMALL_SCORES)
    np.testing.assert_allclose(*(np.array(out.split(), float) for out in (plain, compiled)), rtol=1e-6)
