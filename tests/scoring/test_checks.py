"""Users' cell functions with a state or randomness of their own: scored right, or refused with the fix."""

import itertools
import math
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from helpers import IDS, RandomDynamics, drive, on_a_road

import d2d_gym
from d2d_gym import InputError, Layout, evaluate, own_loop

ALONE = {"num_d2d": 1, "num_cellular": 0, "num_channels": 1, "fading": "none", "objective": "sum_rate"}
GAPS_M = 10 + 15 * np.arange(21.0)
RATE = np.log2(1 + 0.2 * GAPS_M[:20] ** -2 / 1e-7).mean()


def at(sample, **state):
    return Layout([(0, 0)], [(GAPS_M[sample], 0)], **state)


class Drive:
    def start(self, rng, config):
        self.clock = 0
        return at(0)

    def advance(self, layout, rng, config):
        self.clock += 1
        return at(self.clock)


def in_an_object():
    own = Drive()
    return {"placement": own.start, "mobility": own.advance}


def in_a_closure():
    speed = 1

    def start(rng, config):
        nonlocal speed
        speed = np.random.uniform(1, 10)  # noqa: NPY002
        return at(0)

    return {
        "placement": start,
        "mobility": lambda layout, *_: Layout([(0, 0)], np.add(layout.d2d_rx_m, speed)),
    }


def mean_rate(env):
    env.reset(seed=0)
    return np.mean([env.step(np.ones(env.action_space.shape))[4]["rate"] for _ in range(20)])


def tick_in_place(layout, rng, config):
    layout.state["clock"] += 1
    return at(layout.state["clock"])


SHARED = {"clock": 0}
WITH_STATE = [
    {
        "placement": lambda *_: at(0, state=0),
        "mobility": lambda old, *_: at(old.state + 1, state=old.state + 1),
    },
    {"placement": lambda *_: at(0, state=SHARED), "mobility": tick_in_place},
    {"layout": at(0, state=SHARED), "mobility": tick_in_place},
]


@pytest.mark.parametrize("cell", WITH_STATE)
def test_a_layouts_state_is_each_drops_own(cell):
    assert evaluate("max-power", episodes=5, **ALONE, **cell).policies["max-power"]["score"] == pytest.approx(
        RATE
    )
    assert mean_rate(gym.make_vec(IDS[0], 3, **ALONE, **cell)) == pytest.approx(RATE) and SHARED == {
        "clock": 0
    }


def test_the_state_that_an_env_shows_is_a_copy():
    env = gym.make(IDS[0], **ALONE, **WITH_STATE[1]).unwrapped
    env.reset(seed=0)
    env.step(np.ones(1))
    env.layout.state["clock"] = 10
    assert env.layout.state == {"clock": 1} and env.layout == at(1)


@pytest.mark.parametrize("cell", [in_an_object, in_a_closure])
def test_a_motion_with_a_state_of_its_own_is_refused(cell):
    plays = [
        lambda: mean_rate(gym.make(IDS[0], **ALONE, **cell())),
        lambda: evaluate("max-power", episodes=5, **ALONE, **cell()),
        lambda: mean_rate(gym.make_vec(IDS[0], 2, **ALONE, **cell())),
        lambda: mean_rate(gym.make_vec(IDS[0], 2, "sync", **ALONE, **cell())),
    ]
    for play in plays:
        with pytest.raises(InputError, match=r"Layout\(state="):
            play()


@pytest.mark.parametrize("own", [np.random.default_rng(0), np.random])
def test_a_motion_that_draws_from_another_generator_is_refused(own):
    env = gym.make(IDS[0], placement=on_a_road, mobility=lambda old, _, config: drive(old, own, config))
    with pytest.raises(InputError, match="only from their rng argument"):
        mean_rate(env)


class Dealer:
    dealt = 0

    def __call__(self, rng, config):
        self.dealt += 1
        return at(self.dealt)


def unseeded_loss(distance_m):
    return 20 * np.log10(distance_m) + np.random.default_rng().normal(0, 8, distance_m.shape)


samples = itertools.cycle(range(7))


@pytest.mark.parametrize(
    ("cell", "fix"),
    [
        ({"path_loss": unseeded_loss}, "take an `rng` argument"),
        ({"bs_path_loss": unseeded_loss}, "take an `rng` argument"),
        ({"placement": lambda *_: at(next(samples)), **ALONE}, "only from its `rng` argument"),
        ({"placement": Dealer(), **ALONE}, "only from its `rng` argument"),
        ({"mobility": lambda old, _, config: drive(old, np.random.default_rng(), config)}, "Layout\\(state="),
    ],
)
def test_policies_that_meet_different_gains_are_refused(cell, fix):
    with pytest.raises(InputError, match=f"(different gains|different trajectories) .* must .*{fix}"):
        evaluate("dinkelbach", episodes=4, **cell)


def loop_over(env):
    def play():
        env.reset()
        while not env.step(np.zeros(18))[3]:
            pass

    return {"loop": own_loop(env, play)}


def test_a_loop_whose_replay_pays_otherwise_is_refused():
    def by_batch(distance_m):  # the same for all policies, but not for one drop at a time
        return 20 * np.log10(distance_m / distance_m.mean()) + 50

    with pytest.raises(
        InputError, match=r"not match the rewards that the environment returned. The path_loss .*by_batch"
    ):
        evaluate(loop_over(gym.make(IDS[0], path_loss=by_batch)), episodes=4)


class Clock(RandomDynamics):
    ticks = 0

    def advance(self, state, move, config, draws):
        self.ticks += 1
        return (state + self.ticks / 7) % 1


class Pooled(RandomDynamics):
    def advance(self, state, move, config, draws):
        return (state + state.mean(axis=0)) % 1


class Unseeded(RandomDynamics):
    def observe(self, state, config):
        return np.random.default_rng().random(state.shape)


@pytest.mark.parametrize("kind", [Clock, Pooled, Unseeded])
def test_dynamics_whose_drops_are_not_their_own_are_refused(kind):
    with pytest.raises(InputError, match=f"different results in a batch.*{kind.__name__} must"):
        evaluate("dinkelbach", dynamics=kind(), episodes=4)


LOSSES = [
    lambda distance_m, rng: 20 * np.log10(distance_m) + rng.normal(0, 8, distance_m.shape),
    lambda rng, distance_m: 20 * math.log10(distance_m) + rng.normal(0, 8),
    lambda distance_m, *, rng=None: 20 * np.log10(distance_m) + rng.normal(0, 8, distance_m.shape),
    lambda distance_m, rng=np.random: 20 * np.log10(distance_m) + rng.normal(0, 8, distance_m.shape),
    lambda tx_m, rng, rx_m: 20 * math.log10(max(math.dist(tx_m, rx_m), 1)) + rng.normal(0, 8),
]


@pytest.mark.parametrize("loss", LOSSES)
def test_a_path_loss_with_rng_draws_the_same_for_its_drop_at_every_step(loss):
    def shadowing_db(count, seed):
        cell = {"fading": "none", "speed_m_s": 20}
        envs = gym.make_vec(IDS[0], count, path_loss=loss, **cell), gym.make_vec(IDS[0], count, **cell)
        for env in envs:
            env.reset(seed=seed)
        for _ in range(2):
            yield 10 * np.log10(envs[1].gains / envs[0].gains)[:, 0]
            for env in envs:
                env.step(np.zeros((count, 18)))

    first, second = shadowing_db(30, 0)
    np.testing.assert_allclose(first, second, atol=1e-9)
    np.testing.assert_allclose(next(shadowing_db(1, 7 << 32))[0], first[7], atol=1e-9)
    assert first.std(axis=0).mean() == pytest.approx(8, rel=0.1)


def test_such_a_loop_scores_what_it_was_paid():
    env = gym.make(IDS[0], path_loss=LOSSES[0], bs_path_loss=LOSSES[0])
    policies = loop_over(env) | {"function": d2d_gym.per_ue(lambda rows: np.zeros((len(rows), 3)))}
    episodes = evaluate(policies, episodes=5).episodes
    np.testing.assert_allclose(episodes["loop"]["score"], episodes["function"]["score"])


def test_a_distance_that_is_called_rng_is_still_a_distance():
    config = d2d_gym.CellConfig()
    own = replace(config, path_loss=lambda rng, exponent=2: 10 * exponent * np.log10(rng))
    np.testing.assert_allclose(d2d_gym.sample_gains(own, 3), d2d_gym.sample_gains(config, 3))
