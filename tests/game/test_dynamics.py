"""A user's `Dynamics`: its terms bind, its state is the drop's own, and a fault changes nothing."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from helpers import IDS, TRAFFIC, VEHICLES, VIEWS, Driver, RandomDynamics, paper_model, sent_w
from hypothesis import given, settings
from hypothesis import strategies as st
from pettingzoo.test import parallel_api_test
from scipy import stats
from stable_baselines3.common import env_checker

import d2d_gym
from d2d_gym import Dynamics, InputError

TERMS = ("max_power_w", "min_rate", "weight")
dynamics = st.builds(RandomDynamics, st.integers(0, 10**6), st.sets(st.sampled_from(TERMS)).map(sorted))


def terms_of(own, state, config):
    """One drop's limits, minimum rates and weights, by the rules of the docs."""
    given = {name: values[0] for name, values in own.terms(state[None], config).items()}
    weight = given.get("weight", np.ones(config.num_ues))
    limit_w = np.minimum(given.get("max_power_w", np.inf), config.max_powers_w)
    return limit_w * (weight > 0), given.get("min_rate", config.min_rates) * (weight > 0), weight


class Constant(Dynamics):
    def __init__(self, **terms):
        self._terms = terms

    def start(self, config, draws):
        return np.full((*draws.shape, 1), 500.0)

    def terms(self, state, config):
        return {name: np.broadcast_to(values, state.shape[:2]) for name, values in self._terms.items()}


@given(dynamics, st.integers(0, 10**6), st.booleans())
def test_a_step_is_the_papers_model_under_the_terms(own, seed, is_discrete):
    env = gym.make(IDS[0], dynamics=own, action="discrete" if is_discrete else "continuous").unwrapped
    env.action_space.seed(seed)
    env.reset(seed=seed)
    observation, *_, info = env.step(env.action_space.sample())
    for _ in range(4):
        limit_w, min_rate, weight = terms_of(own, info["state"], env.config)
        rows = observation.reshape(8, -1)
        shown = np.c_[np.log2(1 + min_rate) / 2, np.zeros(8), limit_w / 0.2, weight, info["state"][:, :2]]
        np.testing.assert_allclose(rows[:, 17:], shown, rtol=1e-5, atol=1e-7)
        action, gains = env.action_space.sample(), env.gains
        asked_w = env.decode_action(action)
        scale = np.minimum(1, limit_w / np.maximum(sent_w(asked_w), 1e-300))
        expected_w = asked_w * np.c_[np.tile(scale[:5], (3, 1)), scale[5:]]
        observation, reward, *_, info = env.step(action)
        np.testing.assert_allclose(info["powers"], expected_w, rtol=1e-12)
        rate, ee = paper_model(env.config, gains, expected_w)
        is_met = rate >= 0.999 * min_rate
        rewards = weight * np.where(is_met, ee / 100, -3 * (2 - rate / np.maximum(min_rate, 1e-300)))
        np.testing.assert_allclose(info["rewards"], rewards, rtol=1e-9, atol=1e-12)
        assert reward == pytest.approx(rewards.sum() / 8) and (info["qos_met"] == is_met).all()


@settings(max_examples=10)
@given(
    dynamics, st.sampled_from([IDS[0], IDS[2], TRAFFIC, VEHICLES]), st.sampled_from(["harm", "team", "se"])
)
def test_a_batch_equals_single_envs(own, env_id, reward):
    cell = {"dynamics": own, "reward": reward, "observation": "neighbours", "episode_length": 3}
    native, sync = (gym.make_vec(env_id, 3, mode, **cell) for mode in (None, "sync"))
    native.action_space.seed(0)
    np.testing.assert_equal(native.reset(seed=[5, 6, 7]), sync.reset(seed=5))
    for step in range(9):
        action = native.action_space.sample()
        np.testing.assert_equal(native.step(action), sync.step(action))
        if step == 1:
            np.testing.assert_equal(
                *(env.reset(options={"reset_mask": np.arange(3) == 1}) for env in (native, sync))
            )


@pytest.mark.parametrize("view", VIEWS)
@settings(max_examples=5)
@given(own=dynamics)
def test_a_copy_in_mid_episode_has_the_same_future(view, own):
    driver = Driver(view, "dinkelbach", dynamics=own)
    driver.play(3)
    twins = [driver, copy.deepcopy(driver), pickle.loads(pickle.dumps(driver))]
    first, *others = ([each.step() for _ in range(9)] for each in twins)
    assert all(data_equivalence(first, other, exact=True) for other in others)


def test_every_view_tells_the_same_state():
    def state_after_a_step(view):
        driver = Driver(view, "max-power", dynamics=RandomDynamics())
        driver.reset(4)
        for _ in range(8 if view == "aec" else 1):
            agents = getattr(driver.env, "agents", None)
            action = np.full(driver.shape, 1 - np.log10(3) / 3, np.float32)
            if view == "parallel":
                return driver.env.step(dict.fromkeys(agents, action))[-1]["d2d_0"]["state"]
            info = driver.step(action)[-1]
        info = info[0] if view == "shared" else info
        return info["state"].reshape(-1, 3)[0]

    states = {view: state_after_a_step(view) for view in VIEWS if view != "solo"}
    assert all(np.array_equal(state, states["joint"]) for state in states.values())


@given(dynamics, st.integers(0, 10**6))
def test_harm_is_what_the_others_would_gain(own, seed):
    def rewards(reward, silent=None):
        env = gym.make(IDS[0], dynamics=own, reward=reward)
        env.reset(seed=seed)
        action = np.random.default_rng(seed).uniform(-0.5, 0.8, (3, 6))
        action[:, :5] = np.where(np.arange(5) == silent, -1, action[:, :5])
        return env.step(action.ravel())[4]["rewards"]

    plain, ue = rewards("ee"), seed % 5
    gained = np.delete(rewards("ee", ue) - plain, ue).sum()
    assert rewards("harm")[ue] == pytest.approx(plain[ue] - gained, abs=1e-6)


def test_the_harm_feature_counts_each_victim_by_its_weight():
    def harm(weight):
        env = gym.make(IDS[0], dynamics=Constant(weight=weight), observation="neighbours")
        env.reset(seed=0)
        feature = env.step(np.full(18, 0.3))[0].reshape(8, -1)[:5, -3:].astype(float)
        return 10 ** (2 * feature + 3) - 1

    np.testing.assert_allclose(harm(3.0), 3 * harm(1.0), rtol=1e-4)


def test_own_features_come_before_the_harm_and_are_not_clipped():
    env = d2d_gym.parallel_env(scenario=TRAFFIC, dynamics=Constant(), observation="global")
    plain = d2d_gym.parallel_env(scenario=TRAFFIC, observation="global")
    row, usual = (each.reset(seed=0)[0]["d2d_0"] for each in (env, plain))
    assert np.array_equal(np.delete(row, [21, 22, 23]), usual) and row[22:24].tolist() == [1, 500]
    assert row in env.observation_space("d2d_0") and env.state() in env.state_space
    assert np.flatnonzero(env.observation_space("d2d_0").high > 10).tolist() == [23]


def test_a_limit_can_only_be_lowered():
    env = gym.make(IDS[0], dynamics=Constant(max_power_w=np.inf))
    env.reset(seed=0)
    assert sent_w(env.step(np.ones(18))[4]["powers"]) == pytest.approx(0.2)


def test_an_absent_fixed_ue_is_silent_from_the_start():
    env = gym.make(VEHICLES, dynamics=Constant(weight=[1, 1, 1, 1, 0, 0, 0, 0]))
    rows = env.reset(seed=0)[0].reshape(4, -1)
    assert abs(rows[:, 8:12]).max() < 1e-9 and not env.step(np.ones(4, int))[4]["powers"][:, 4].any()


def test_functions_get_the_step_and_the_state():
    seen = []

    def reward(move):
        seen.append((move.step.item(), move.state[0], move.info["state"][0]))
        return move.rate

    def observe(known):
        return np.dstack([known.state, np.broadcast_to(known.step[:, None], (1, 8))])

    env = gym.make(IDS[0], dynamics=RandomDynamics(), reward=reward, observation=observe)
    state = env.reset(seed=0)[0].reshape(8, 4)[:, :3]
    for step in range(3):
        observation, *_, info = env.step(np.zeros(18))
        assert (
            seen[-1][0] == step and np.allclose(seen[-1][1], state) and (seen[-1][2] == info["state"]).all()
        )
        state = info["state"]
        np.testing.assert_allclose(observation.reshape(8, 4), np.c_[state, np.full(8, step + 1)], rtol=1e-6)


def test_draws_are_independent_and_have_their_distributions():
    class Noise(Dynamics):
        def start(self, config, draws):
            return np.dstack([draws.uniform(2), draws.uniform(1), draws.normal(2)])

        def advance(self, state, move, config, draws):
            return np.dstack([self.start(config, draws)[..., :4], state[..., 0]])

    env = gym.make_vec(IDS[0], 500, dynamics=Noise())
    env.reset(seed=0)
    state = env.step(np.zeros((500, 18)))[4]["state"]
    assert stats.kstest(state[..., [0, 1, 2, 4]].ravel(), "uniform").pvalue > 0.01
    assert stats.kstest(state[..., 3].ravel(), "norm").pvalue > 0.01
    assert abs(np.corrcoef(state.reshape(500, -1).T) - np.eye(40)).max() < 0.2


def test_an_ended_episode_of_a_batch_is_not_advanced_past_its_end():
    class Trace(Dynamics):
        def start(self, config, draws):
            return draws.uniform(3)

        def advance(self, state, move, config, draws):
            assert move.step.max() < 3
            return state

    env = gym.make_vec(IDS[0], 2, dynamics=Trace(), episode_length=3)
    env.reset(seed=0)
    env.step(np.zeros((2, 18)))
    env.reset(options={"reset_mask": np.array([True, False])})
    assert sum(env.step(np.zeros((2, 18)))[3].sum() for _ in range(8)) == 4


class Faulty(RandomDynamics):
    """Answers with `fault(answer)` in one method, once that is set."""

    method, fault = None, None

    def __getattribute__(self, name):
        found = super().__getattribute__(name)
        is_hit = name != "method" and name == self.method
        return (lambda *args: self.fault(found(*args))) if is_hit else found


FAULTS = [
    (
        "advance",
        lambda state: 1 / 0,
        r"advance .* failed at line \d+ of test_dynamics.py \(ZeroDivisionError",
    ),
    ("advance", lambda state: None, "advance is None"),
    ("advance", lambda state: state[..., :2], r"advance has shape \(\d, 8, 2\); return .*8, 3\)"),
    ("advance", lambda state: state * np.nan, "advance is nan for d2d_0; return finite"),
    ("advance", lambda state: state.astype(str), "values of type"),
    ("terms", lambda terms: [terms], "return a dict"),
    ("terms", lambda terms: {"max_power": terms["weight"]}, "Did you mean 'max_power_w'"),
    (
        "terms",
        lambda terms: {"weight": terms["weight"] - 3},
        "weight .* is -.* for d2d_0; return values from 0",
    ),
    (
        "terms",
        lambda terms: {"max_power_w": terms["weight"] * np.nan},
        "max_power_w returned by terms is nan",
    ),
    ("terms", lambda terms: {"min_rate": 1.0}, r"min_rate .* has shape \(\);.*\(drops, UEs\)"),
    ("observe", lambda rows: rows[..., :1], "observe has shape"),
    ("observe", lambda rows: rows + 1e300, r"observe is 1e\+300"),
]


@pytest.mark.parametrize("view", VIEWS)
def test_a_fault_gets_a_clear_error_and_changes_nothing(view):
    own = Faulty()
    driver, untouched = Driver(view, dynamics=own), Driver(view, dynamics=RandomDynamics())
    driver.reset(0), untouched.reset(0)
    for method, fault, message in [*FAULTS, ("start", lambda state: state[0], "start has shape")]:
        for _ in range(7 * (view == "aec")):  # the state changes when the round ends
            driver.step(), untouched.step()
        own.method, own.fault = method, fault
        with pytest.raises(InputError, match=message):
            driver.reset(None) if method == "start" else driver.step()
        own.method = None
        assert data_equivalence(driver.step(), untouched.step(), exact=True)


def test_writing_to_the_state_changes_nothing():
    class Vandal(RandomDynamics):
        def observe(self, state, config):
            found = super().observe(state, config).copy()
            state[:] = 0
            return found

    assert data_equivalence(*(Driver("joint", dynamics=own).play(0) for own in (Vandal(), RandomDynamics())))


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (RandomDynamics, r"pass an instance: RandomDynamics\(\)"),
        (lambda state: state, "subclass of d2d_gym.Dynamics"),
        (Dynamics(), "has no method start"),
        ("battery", "subclass of d2d_gym.Dynamics"),
        ("helpers:RandomDynamics(seed=5)", "Pass the object itself"),
    ],
)
def test_what_is_no_dynamics_is_refused(value, message):
    with pytest.raises(InputError, match=message):
        gym.make(IDS[0], dynamics=value)


def test_a_scenario_file_may_not_name_one(tmp_path):
    (tmp_path / "cell.toml").write_text('dynamics = "helpers:RandomDynamics"')
    with pytest.raises(InputError, match="refers to code"):
        gym.make(IDS[0], config=tmp_path / "cell.toml")


def test_the_libraries_checks_pass():
    d2d_gym.register("Stateful-v0", dynamics=RandomDynamics())
    check_env(gym.make("Stateful-v0").unwrapped, skip_render_check=True)
    env_checker.check_env(gym.make("Stateful-v0"))
    parallel_api_test(d2d_gym.parallel_env(scenario="Stateful-v0"), 30)


def test_the_text_of_a_step_follows_the_terms():
    own = Constant(weight=[1, 1, 0, 1, 1, 1, 1, 1], min_rate=[1e3, 0, 0, 0, 0, 0, 0, 0])
    env = gym.make(IDS[0], dynamics=own, render_mode="ansi")
    env.reset(seed=0)
    env.step(np.zeros(18))
    lines = env.render().splitlines()
    assert "QoS met by 6 of 7" in lines[0] and " NO " in lines[2] and lines[4].endswith("absent")
