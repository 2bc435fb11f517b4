"""Batteries and harvesters, against a plain account of the energy."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import HARVEST, IDS, TRAFFIC, VEHICLES, RandomDynamics, sent_w
from hypothesis import given
from hypothesis import strategies as st

import d2d_gym
from d2d_gym import InputError, evaluate, make_policy, own_loop

DEVICES = np.r_[[2] * 5, [1] * 3]
cells = st.fixed_dictionaries(
    {
        "battery_j": st.sampled_from([1e-5, 6e-4, 0.006, 1]),
        "harvest_w": st.sampled_from([0, 0.004, 0.04, 5]),
        "harvest_spell_s": st.sampled_from([None, 0.01, 0.05]),
        "sleep_power_w": st.sampled_from([0, 1e-3, 1]),
        "circuit_power_w": st.sampled_from([0, 0.01]),
        "action": st.sampled_from(["continuous", "discrete"]),
    }
)


@given(
    cells, st.sampled_from(["random", "max-power", "dinkelbach", "nash", "se", None]), st.integers(0, 10**6)
)
def test_energy_balances_under_any_policy(cell, name, seed):
    env = gym.make(HARVEST, **cell).unwrapped
    policy = name and make_policy(name, env)
    env.action_space.seed(seed)
    observation, capacity_j = env.reset(seed=seed)[0], cell["battery_j"] * DEVICES
    charge_j = capacity_j / 2
    for step in range(12):
        charge, is_on, to_go = observation.reshape(8, -1)[:, -3:].T
        np.testing.assert_allclose(charge, charge_j / capacity_j, rtol=1e-6, atol=1e-30)
        assert 4**to_go - 1 == pytest.approx(200 - step, rel=1e-5)
        action = policy.predict(observation)[0] if policy else env.action_space.sample()
        affordable_w = np.maximum(charge_j / 0.01 - cell["circuit_power_w"] * DEVICES, 0) * 0.35
        expected_w = np.minimum(sent_w(env.decode_action(action)), affordable_w)
        observation, *_, info = env.step(action)
        np.testing.assert_allclose(sent_w(info["powers"]), expected_w, rtol=1e-9, atol=1e-15)
        sends = sent_w(info["powers"]) > 0
        consumed_w = np.where(
            sends, expected_w / 0.35 + cell["circuit_power_w"] * DEVICES, cell["sleep_power_w"] * DEVICES
        )
        np.testing.assert_allclose(
            info["energy_j"], np.minimum(consumed_w * 0.01, charge_j), rtol=1e-9, atol=1e-17
        )
        np.testing.assert_allclose(info["harvested_j"], is_on * cell["harvest_w"] * 0.01 * DEVICES)
        whole_j = charge_j + info["harvested_j"] - info["energy_j"]
        lost_j = np.maximum(whole_j - capacity_j, 0)
        np.testing.assert_allclose(info["battery_j"], whole_j - lost_j, atol=1e-15)
        charge_j = info["battery_j"]
        assert (charge_j >= 0).all() and (charge_j <= capacity_j).all()


def test_a_harvester_is_on_half_of_the_time_in_spells_of_the_set_length():
    env = gym.make_vec(HARVEST, 200)
    env.reset(seed=0)
    is_on = np.array([env.step(-np.ones((200, 18)))[4]["harvested_j"] > 0 for _ in range(100)])
    assert is_on[0].mean() == pytest.approx(0.5, abs=0.04) and is_on.mean() == pytest.approx(0.5, abs=0.02)
    assert (is_on[1:] != is_on[:-1]).mean() == pytest.approx(0.05, rel=0.05)
    assert abs(np.corrcoef(is_on.reshape(-1, 8).T) - np.eye(8)).max() < 0.12


@pytest.mark.parametrize("env_id", [IDS[0], TRAFFIC, VEHICLES, "D2DAdHoc-v1"])
def test_a_plain_battery_bounds_every_policys_energy_on_any_id(env_id):
    metrics = {"most_j": lambda episode: episode.info["energy_j"].sum(axis=0).max()}
    report = evaluate(["max-power", "nash"], env_id, battery_j=1e-3, episodes=2, metrics=metrics)
    assert (
        report.policies["max-power"]["most_j"] == pytest.approx(1e-3) and report.nash["most_j"] <= 1.000001e-3
    )


def test_the_lower_of_a_batterys_limit_and_a_users_binds():
    own = RandomDynamics(names=["max_power_w"])
    env = gym.make(HARVEST, dynamics=own).unwrapped
    env.reset(seed=0)
    info = env.step(np.zeros(18))[4]
    for _ in range(10):
        of_battery_w = np.maximum(info["battery_j"] / 0.01 - 0.01 * DEVICES, 0) * 0.35
        of_user_w = own.terms(info["state"][None], env.config)["max_power_w"][0]
        info = env.step(np.ones(18))[4]
        np.testing.assert_allclose(sent_w(info["powers"]), np.minimum(of_battery_w, of_user_w).clip(max=0.2))


def test_the_score_is_a_hand_loops_return_and_network_ee_counts_what_was_spent():
    env, found = gym.make(HARVEST), []

    def play():
        observation, steps = env.reset()[0], []
        for _ in range(200):
            is_full = observation.reshape(8, -1)[:6, -3] > 0.4
            observation, reward, *_, info = env.step(np.tile(np.where(is_full, 0.5, -1), 3))
            steps.append((reward, info["rate"].sum(), info["energy_j"].sum() / 0.01))
        found.append(np.mean(steps, axis=0))

    episodes = evaluate({"loop": own_loop(env, play)}, episodes=3).episodes["loop"]
    reward, rate, consumed_w = np.transpose(found)
    np.testing.assert_allclose(
        [episodes["score"], episodes["network_ee"]], [reward * 8 / 0.3, rate / consumed_w]
    )


@pytest.mark.slow
def test_the_figures_of_an_independent_model_hold():
    def a_hundredth(rows):
        return np.where(
            rows[:, :3] > 0.5, 1 + np.log10(0.01 / rows[:, :3].sum(axis=1, keepdims=True)) / 3, -1
        )

    report = evaluate({"full": "max-power", "quiet": d2d_gym.per_ue(a_hundredth)}, HARVEST, episodes=200)
    for name, (score, missed, rate) in {"full": (-38.3, 0.54, 47.1), "quiet": (17.2, 0.25, 51.9)}.items():
        for key, theirs, error in (("score", score, 0.5), ("missed", missed, 0.005), ("sum_rate", rate, 0.3)):
            ours = report.episodes[name][key]
            assert abs(ours.mean() - theirs) < 3 * np.hypot(ours.std() / len(ours) ** 0.5, error)


def test_a_picture_and_a_function_show_the_charge():
    env = gym.make(HARVEST, render_mode="ansi", observation=lambda known: known.battery_j[..., None])
    assert env.reset(seed=0)[0] == pytest.approx(0.003 * DEVICES) and env.render().count("50% charged") == 8


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"harvest_w": 0.1}, "harvest_w needs a battery"),
        ({"harvest_spell_s": 1}, "harvest_spell_s needs a battery"),
        ({"battery_j": 0}, "battery_j is 0"),
        ({"battery_j": 1, "harvest_w": 1, "harvest_spell_s": 0.001}, "shorter than one step"),
    ],
)
def test_settings_that_make_no_sense_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        gym.make(IDS[0], **settings)


def test_without_its_battery_the_id_has_no_harvest():
    assert gym.make(HARVEST, battery_j=None).observation_space.shape == (152,)


def test_a_charge_that_only_just_pays_the_circuits_sends_nothing():
    at, below = (
        evaluate("max-power", HARVEST, harvest_w=harvest_w, episodes=5).policies["max-power"]["score"]
        for harvest_w in (0.01, 0.01 - 1e-12)
    )
    assert at == pytest.approx(below)


def test_a_limit_of_a_dynamics_that_is_a_rounding_error_sends_nothing():
    class Spent(d2d_gym.Dynamics):
        def start(self, config, draws):
            return np.full((*draws.shape, 1), 0.1 + 0.2 - 0.3)

        def terms(self, state, config):
            return {"max_power_w": state[..., 0]}

    env = gym.make("D2DUnderlay-v0", dynamics=Spent())
    env.reset(seed=0)
    assert not env.step(np.ones(18))[4]["powers"].any()
