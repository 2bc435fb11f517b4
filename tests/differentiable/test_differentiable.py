"""The differentiable score, against the env's own."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import HARVEST, IDS, LONG_RUN, TRAFFIC, paper_model, python, random_powers
from hypothesis import given
from hypothesis import strategies as st

import d2d_gym
from d2d_gym import CellConfig, InputError, differentiable, sample_gains


class Weights(d2d_gym.Dynamics):
    """Random weights, with one UE in five absent."""

    def start(self, config, draws):
        drawn = draws.uniform(1)
        return 2 * drawn * (drawn > 0.2)

    def terms(self, state, config):
        return {"weight": state[..., 0]}


class Targets(Weights):
    def terms(self, state, config):
        return {"min_rate": state[..., 0]}


def own_utility(move):
    return move.rate - 3 * move.consumed_power_w.sum(-1)[:, None] + 0.1 * move.ee_reward.clip(max=0)


@st.composite
def cells(draw):
    pairs, channels = draw(st.integers(1, 4)), draw(st.integers(1, 3))
    sites = draw(st.sampled_from([0, 1, 2]))
    cell = {"num_d2d": pairs, "num_channels": channels, "num_cellular": sites * channels}
    if sites:
        cell |= {"num_sites": sites, "placement": "hex-cells", "fixed_cellular": draw(st.booleans())}
        cell["max_power_cellular_w"] = np.linspace(0.1, 1, sites * channels)
    return cell | {
        "max_power_d2d_w": np.linspace(0.05, 0.4, pairs),
        "min_rate_d2d": np.linspace(draw(st.sampled_from([0, 3])), 8, pairs),
        "circuit_power_w": draw(st.sampled_from([0, 0.01])),
        "max_sinr_db": draw(st.sampled_from([None, 15])),
        "objective": draw(st.sampled_from(["sum_ee", "sum_rate", "fair", "network_ee", own_utility])),
        "dynamics": draw(st.sampled_from([None, Weights()])),
    }


def one_step(cell, seed, is_wide):
    """Return an env, and the gains, powers, weights and UEs' terms of the score in one of its steps."""
    rng = np.random.default_rng(seed)
    env = gym.make(IDS[0], **cell, reward_scale=1, miss_price=7, qos_penalty=7)
    gains = sample_gains(env, 1, seed)[0]
    gains = 10 ** rng.uniform(-15, 0, gains.shape) if is_wide else gains
    env.reset(seed=seed, options={"gains": gains, "unit": "power"})
    info = env.step(rng.uniform(-1.3, 1.2, env.action_space.shape))[4]
    state = info.get("state")
    return env, gains, info["powers"], None if state is None else state[:, 0], info["rewards"]


@pytest.mark.filterwarnings("ignore:.*(direct|link|gains|no QoS)")
@given(cells(), st.integers(0, 1000), st.booleans())
def test_the_score_is_the_envs_own(cell, seed, is_wide):
    env, gains, powers, weights, terms = one_step(cell, seed, is_wide)
    kinds = [(np.asarray, 1e-9), (torch.tensor, 1e-9), (lambda x: torch.tensor(x).float(), 1e-4)]
    for kind, tolerance in kinds:
        found = differentiable.score(env, kind(gains), kind(powers), weights)
        assert found.dtype == kind(powers).dtype and found.shape == ()
        assert float(found) == pytest.approx(terms.sum(), abs=tolerance * abs(terms).sum())


@given(cells(), st.integers(0, 1000))
def test_measure_is_the_compiled_one(cell, seed):
    config = CellConfig(**{name: cell[name] for name in cell.keys() - {"objective", "dynamics"}})
    gains = sample_gains(config, 6, seed).reshape(2, 3, *config.gains_shape)
    powers = random_powers(config, 3, seed) * (np.arange(3) > 0)[:, None, None]
    expected = vars(d2d_gym.measure(config, gains, powers))
    for kind in (np.asarray, torch.tensor):
        for name, found in differentiable.measure(config, gains, kind(powers))._asdict().items():
            assert type(found) is type(kind(powers)) and found.shape == expected[name].shape
            np.testing.assert_allclose(np.asarray(found), expected[name], rtol=1e-11)


def test_measure_is_the_papers_model():
    config = CellConfig()
    gains, powers = sample_gains(config, 1)[0], random_powers(config, 1)[0]
    found = differentiable.measure(IDS[0], gains, powers)
    np.testing.assert_allclose([found.rate, found.ee], paper_model(config, gains, powers), rtol=1e-12)


@pytest.mark.parametrize("objective", ["sum_ee", "sum_rate", "fair"])
@pytest.mark.parametrize("smoothing", [0, 0.3])
def test_the_gradient_is_that_of_finite_differences(objective, smoothing):
    env = gym.make(IDS[0], num_d2d=2, num_cellular=2, max_sinr_db=35, objective=objective)
    config = env.unwrapped.config
    weights = np.random.default_rng(0).uniform(0.5, 2, (2, 4))
    given = sample_gains(env, 2), 10 * random_powers(config, 2), weights

    def of_logs(gains, powers, weights):  # so that one step size suits values of any size
        powers = differentiable.limit_powers(env, powers.exp())
        return differentiable.score(env, gains.exp(), powers, weights.exp(), smoothing)

    assert torch.autograd.gradcheck(of_logs, [torch.tensor(x).log().requires_grad_() for x in given])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("smoothing", [0, 0.01, 5])
@pytest.mark.parametrize("settings", [{}, {"circuit_power_w": 0}, {"circuit_power_w": 0, "min_rate_d2d": 0}])
def test_the_gradient_is_finite_at_the_edges(settings, smoothing, dtype):
    env = gym.make("D2DUrban-v1", **settings)
    at_limit_w = np.full((3, 6), [0.2 / 3] * 5 + [0.2])
    levels_w = np.array([0, 1e-40, 1e-30, 1e-18, 1e-9, 1, 5])[:, None, None, None] * at_limit_w
    powers = torch.tensor(levels_w, dtype=dtype, requires_grad=True)
    sent = differentiable.limit_powers(env, powers)
    differentiable.score(env, sample_gains(env, 20), sent, smoothing=smoothing).sum().backward()
    assert powers.grad.isfinite().all() and powers.grad[-2].all()


def test_smoothing_blurs_the_jump_and_vanishes_with_its_width():
    env = gym.make(IDS[0], num_d2d=1, num_cellular=0, num_channels=1, min_rate_d2d=1, objective="sum_rate")
    rates = np.array([0.5, 1, np.e**0.2, 3])
    powers = ((2**rates - 1) * 1e-7)[:, None, None]
    gains = np.ones((1, 1, 1))
    met = 1 / (1 + rates**-5)
    blurred = met * rates - (1 - met) * 10 * (2 - rates.clip(max=1))
    assert differentiable.score(env, gains, powers, smoothing=0.2) == pytest.approx(blurred)
    assert differentiable.score(env, gains, powers, smoothing=1e-3)[[0, 3]] == pytest.approx([-15, 3])


@given(cells(), st.integers(0, 1000))
def test_limit_powers_scales_as_the_env_does(cell, seed):
    cell = cell | {"objective": "sum_ee"}
    env = gym.make(IDS[0], **cell | {"fixed_cellular": False, "dynamics": None})
    config = env.unwrapped.config
    actions = np.random.default_rng(seed).uniform(0.7, 1, config.powers_shape).astype(np.float32)
    limits_w = env.unwrapped._game.network.links["max_power_w"]
    env.reset(seed=0)
    sent_w = env.step(actions.ravel())[4]["powers"]
    asked_w = limits_w * 1000 ** (actions.astype(float) - 1)
    np.testing.assert_allclose(differentiable.limit_powers(env, asked_w), sent_w, rtol=1e-9)


def test_an_absent_ue_is_silent_and_a_fixed_one_sends_its_limit():
    env = gym.make(IDS[0], fixed_cellular=True)
    gains, asked = sample_gains(env, 4), random_powers(env.unwrapped.config, 4)
    sent = asked.copy()
    sent[..., 0], sent[..., 5] = 0, 0.2
    weights = np.arange(8)
    expected = differentiable.score(IDS[0], gains, sent, weights)
    assert differentiable.score(env, gains, asked, weights) == pytest.approx(expected)


def test_no_tensor_is_made_on_another_device():
    cell = {"num_sites": 2, "num_cellular": 6, "placement": "hex-cells", "fixed_cellular": True}
    env = gym.make(IDS[0], **cell, max_sinr_db=30, circuit_power_w=0)
    powers = torch.empty(4, 3, 7, device="meta", requires_grad=True)
    sent = differentiable.limit_powers(env, powers)
    for gains in (torch.empty(4, 3, 7, 7, device="meta"), sample_gains(env, 4)):
        found = [differentiable.score(env, gains, sent, np.ones(11), smoothing) for smoothing in (0, 0.1)]
        found += differentiable.measure(env, gains, sent)
        assert {each.device.type for each in found} == {"meta"}
    found[1].sum().backward()
    assert powers.grad.is_meta


@pytest.mark.slow
def test_numpy_needs_no_torch_and_jax_gets_the_same_gradient():
    code = """
import sys, numpy as np, d2d_gym
gains, powers = d2d_gym.sample_gains("D2DUnderlay-v0", 1)[0], np.full((3, 6), 0.01)
score = lambda powers: d2d_gym.differentiable.score("D2DUnderlay-v0", gains, powers, smoothing=0.1)
slope = (score(powers + 1e-8) - score(powers - 1e-8)) / 2e-8
assert "torch" not in sys.modules
import jax
print(float(jax.jit(jax.grad(score))(powers).sum()) / slope)
"""
    assert float(python(code)) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"scenario": TRAFFIC}, "whole packets"),
        ({"scenario": HARVEST}, "its battery charge"),
        ({"scenario": LONG_RUN}, "means over the episode"),
        ({"dynamics": Weights()}, "or pass weights"),
        ({"dynamics": Targets()}, "min_rate depends on its state"),
    ],
)
def test_a_game_whose_score_takes_more_than_a_step_is_refused(settings, cause):
    env = d2d_gym.parallel_env(**settings)
    with pytest.raises(InputError, match=cause):
        differentiable.score(env, sample_gains(env, 1), random_powers(env.config, 1))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"env": 3}, "give an environment id"),
        ({"gains": torch.ones(2, 6, 6, 3)}, r"end in \(3, 6, 6\)"),
        ({"gains": np.full((3, 6, 6), -80.0)}, "probably in dB"),
        ({"gains": torch.ones(3, 6, 6, dtype=torch.cfloat)}, "complex"),
        ({"gains": torch.ones(3, 6, 6, device="meta")}, "Move them to the same device"),
        ({"powers": torch.ones(5, 3, 6)}, "different batch axes"),
        ({"gains": torch.ones(3, 6, 6).half()}, "Use float32"),
        ({"weights": np.ones(5)}, "one for each UE"),
        ({"weights": -np.ones(8)}, "0 or more"),
        ({"smoothing": -1}, "smoothing"),
    ],
)
def test_bad_input_is_refused_with_its_cause(change, message):
    good = {"env": IDS[0], "gains": sample_gains(IDS[0], 2), "powers": torch.ones(3, 6)}
    with pytest.raises(InputError, match=message):
        differentiable.score(**good | change)
