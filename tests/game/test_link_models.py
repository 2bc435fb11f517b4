"""Short packets and a user's link model, against the formula and a hand loop."""

import copy

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import IDS, TINY, TRAFFIC, RandomControls, random_powers
from scipy.stats import norm

import d2d_gym
from d2d_gym import InputError, differentiable, evaluate

SHORT = {"link": "short-packet", "block_symbols": 150, "block_error": 1e-4}
SMALL = {"num_d2d": 2, "num_cellular": 2, "episode_length": 3, "fading_correlation": 0.5}


def formula(sinr, symbols=150, error=1e-4):
    loss = np.sqrt((1 - (1 + sinr) ** -2.0) / symbols) * norm.isf(error) * np.log2(np.e)
    return np.maximum(np.log2(1 + sinr) - loss, 0)


def by_formula(link):
    return formula(link.sinr)


def saturating(link):
    return 3 * link.sinr / (5 + link.sinr)


def per_ue(per_link):
    return np.concatenate([per_link[..., :-1].sum(axis=-2), per_link[..., -1]], axis=-1)


@pytest.mark.parametrize(
    ("symbols", "sinr_db", "error", "bits"),
    [(100, 0, 1e-3, 65.21), (200, 0, 1e-5, 128.96), (200, 10, 1e-5, 609.55), (1000, 10, 1e-3, 3324.52)],
)
def test_short_packets_give_the_values_of_the_spectre_toolbox(symbols, sinr_db, error, bits):
    cell = {"num_d2d": 1, "link": "short-packet", "block_symbols": symbols, "block_error": error}
    config = gym.make("GaussianIC-v0", **cell).unwrapped.config
    rate = d2d_gym.measure(
        config, np.full((1, 1, 1), 10 ** (sinr_db / 10)), np.ones((1, 1)), unit="power"
    ).rate
    assert rate.item() * symbols + np.log2(2 * symbols) / 2 == pytest.approx(bits, abs=0.01)


@pytest.mark.parametrize("link", [SHORT, {"link": by_formula}], ids=["named", "function"])
@pytest.mark.parametrize("max_sinr_db", [None, 12])
def test_a_step_and_measure_follow_the_formula(link, max_sinr_db):
    env = gym.make(IDS[0], max_sinr_db=max_sinr_db, **link).unwrapped
    env.reset(seed=1)
    for powers in random_powers(env.config, 5):
        info = env.step(env.encode_powers(powers))[4]
        found = d2d_gym.measure(env.config, env.gains, info["powers"])
        rate = per_ue(formula(np.minimum(found.sinr, 10 ** ((max_sinr_db or 999) / 10))))
        assert info["rate"] == pytest.approx(rate) and found.rate == pytest.approx(rate)
        assert info["ee"] == pytest.approx(rate / found.consumed_power_w)
        assert np.array_equal(info["qos_met"], rate >= 0.999 * env.config.min_rates)
        assert np.array_equal(found.qos_met, info["qos_met"])


def test_the_block_is_the_bandwidth_times_the_step_by_default():
    scores = [
        evaluate("max-power", episodes=3, link="short-packet", **block).policies["max-power"]["score"]
        for block in ({"bandwidth_hz": 2e4, "step_duration_s": 0.01}, {"block_symbols": 200})
    ]
    assert scores[0] == pytest.approx(scores[1])


@pytest.mark.parametrize("env_id", [IDS[2], TRAFFIC, "D2DUnderlayHarvest-v0", "D2DLongRun-v0"])
@pytest.mark.parametrize("reward", ["ee", "harm"])
def test_shannons_formula_as_a_function_changes_nothing(env_id, reward):
    plain, hooked = (
        gym.make(env_id, reward=reward, link=link) for link in (None, lambda link: np.log2(1 + link.sinr))
    )
    plain.action_space.seed(0)
    assert np.array_equal(plain.reset(seed=0)[0], hooked.reset(seed=0)[0])
    for _ in range(15):
        action = plain.action_space.sample()
        one, other = plain.step(action), hooked.step(action)
        assert np.allclose(one[0], other[0], atol=1e-6)
        assert one[4]["rewards"] == pytest.approx(other[4]["rewards"], rel=1e-3, abs=1e-3)


def test_a_link_model_gets_this_steps_controls():
    seen = []

    def split(link):
        seen.append(link)
        return np.log2(1 + link.sinr) * (1 + link.controls.mean(axis=(1, 2)))[:, None, None]

    env = gym.make(IDS[0], link=split, controls=RandomControls("d2d", 1, None)).unwrapped
    env.reset(seed=0)
    info = env.step(env.encode_powers(np.full((3, 6), 0.01), controls=-1))[4]
    assert not info["rate"].any() and np.array_equal(seen[-1].gains[0], env.gains)
    assert np.array_equal(seen[-1].powers[0], info["powers"]) and not seen[-1].sinr.flags.writeable


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda sinr: None, "returned None"),
        (lambda sinr: sinr[0], "returned shape"),
        (lambda sinr: -sinr, "for d2d_0 on channel 0"),
        (lambda sinr: sinr * np.nan, "gave nan"),
        (lambda sinr: 1 / 0, "link model.*division by zero"),
    ],
)
def test_a_faulty_link_model_is_named_and_leaves_the_env_as_it_was(answer, message):
    faults = []
    env = gym.make(IDS[2], link=lambda link: (faults.pop() if faults else np.log1p)(link.sinr))
    env.reset(seed=0)
    action = np.zeros(env.action_space.shape, np.float32)
    expected = copy.deepcopy(env).step(action)
    faults.append(answer)
    with pytest.raises(InputError, match=message):
        env.step(action)
    assert np.array_equal(env.step(action)[0], expected[0])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"link": "short-packet"}, "Set block_symbols"),
        ({"link": "shanon"}, "shannon"),
        ({"block_error": 0.1}, 'belongs to link="short-packet"'),
        ({"harq_tries": 2, **SHORT}, 'belongs to link="nr"'),
        (SHORT | {"block_error": 0}, "block_error"),
        (SHORT | {"observation": "neighbours"}, "Shannon"),
        ({"link": lambda: 1}, "link"),
    ],
)
def test_a_setting_that_makes_no_sense_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        gym.make(IDS[0], **settings)


def test_a_link_model_that_mixes_drops_is_refused():
    with pytest.raises(InputError, match=r"The link .* must draw no random numbers"):
        evaluate("random", episodes=2, link=lambda link: np.log1p(link.sinr / link.sinr.mean()), **SMALL)


def test_search_is_the_ceiling_and_matches_brute_force():
    cell = {"num_d2d": 2, "min_rate_d2d": 0.3, "objective": "sum_ee", **SHORT}
    gains = 30 * d2d_gym.sample_gains(gym.make("GaussianIC-v0", **cell), 6)
    report = evaluate(["search", "optimum-score"], "GaussianIC-v0", gains=gains, unit="power", **cell)
    levels = np.r_[0, np.logspace(-4, 0, 300)]
    powers = np.stack(np.meshgrid(levels, levels), axis=-1).reshape(-1, 1, 2)
    signal = powers * gains[:, None, 0].diagonal(axis1=2, axis2=3)[:, :, None]
    heard = 1 + powers[..., ::-1] * gains[:, None, :, [1, 0], [0, 1]]
    rate = formula(signal / heard)[:, :, 0]
    terms = np.where(rate >= 0.2997, rate / (powers[:, 0] / 0.35 + 0.02), -300 * (2 - rate / 0.3))
    best = terms.sum(axis=-1).max(axis=1)
    assert report.episodes["search"]["score"] == pytest.approx(best, rel=0.01)
    assert "use search as the ceiling" in report.policies["optimum-score"]["note"]
    assert report.policies["search"]["exploitability"] is report.policies["search"]["score_vs_nash"] is None


@pytest.mark.parametrize("link", [SHORT, {"link": saturating}], ids=["named", "function"])
def test_differentiable_has_the_envs_score_and_finite_gradients(link):
    env = gym.make(IDS[0], episode_length=1, reward_scale=1, qos_penalty=300, **link).unwrapped
    env.reset(seed=2)
    powers = random_powers(env.config, 1)[0]
    powers[0, 0] = 0
    info = env.step(env.encode_powers(powers))[4]
    sent = torch.tensor(info["powers"], requires_grad=True)
    score = differentiable.score(env, env.gains, sent)
    score.backward()
    assert score.item() == pytest.approx(info["rewards"].sum()) and sent.grad.isfinite().all()
    assert differentiable.measure(env, env.gains, info["powers"]).rate == pytest.approx(info["rate"])
    sent = (sent.detach() + 1e-3).requires_grad_()
    assert torch.autograd.gradcheck(lambda p: differentiable.measure(env, env.gains, p).rate, sent, eps=1e-8)


def test_results_under_other_link_models_are_not_merged():
    reports = [
        evaluate({f"p{n}": "se"}, episodes=2, link=link) for n, link in enumerate((by_formula, saturating))
    ]
    with pytest.raises(InputError, match="link"):
        reports[0].merge(reports[1])


@pytest.mark.slow
def test_a_run_records_its_link_model_and_never_imports_it(tmp_path):
    run = d2d_gym.agents.train(tmp_path / "run", link=saturating, **SMALL, **TINY)
    assert not evaluate({"a": run}, episodes=2, link=saturating, **SMALL).policies["a"]["note"]
    assert "other values of link" in evaluate({"a": run}, episodes=2, **SMALL).policies["a"]["note"]
    with pytest.raises(InputError, match="gnn does not support link="):
        d2d_gym.agents.train(tmp_path / "other", algo="gnn", **SHORT)
