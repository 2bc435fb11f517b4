"""The ids that reproduce other models, against independent runs of those models."""

import runpy

import gymnasium as gym
import numpy as np
import pytest
import scipy.stats
from helpers import DOWNLINK, GAUSSIAN, MULTI_CELL, ROOT, TRAFFIC, VEHICLES

import d2d_gym
from d2d_gym import InputError, evaluate, make_policy
from d2d_gym.catalog.setup import scoring_setup
from d2d_gym.game.drops import Drops
from d2d_gym.game.ids import SCENARIOS
from d2d_gym.game.settings import nearest_id, resolve
from d2d_gym.scoring.rollout import run_policy

PUBLISHED = {"path_loss": "winner-b1-liang", "placement": "streets-liang", "fading_per": "device"}


def played(policy, env_id, episodes, **settings):
    setup = scoring_setup(env_id, [], settings)
    return run_policy(setup.load(policy), setup.scenario, Drops(episodes, 0, regret=False))


def agrees(results, key, mean, error):
    """Whether two runs differ by less than three standard errors of both."""
    samples = results.samples(key)
    return abs(results.mean(key) - mean) < 3 * np.hypot(error, samples.std() / len(samples) ** 0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("links", "expected"),
    [(40, (2.105, 0.598, 1.746)), (60, (1.672, 0.338, 1.413)), (100, (1.228, 0.174, 1.066))],
)
def test_the_downlinks_rate_per_link(links, expected):
    names = "wmmse", "max-power", "best-user"
    scores = [played(name, DOWNLINK, 1000, num_d2d=links, episode_length=1).mean("score") for name in names]
    np.testing.assert_allclose(np.divide(scores, links), expected, atol=0.03)


@pytest.mark.slow
def test_the_downlinks_ceiling_is_well_above_wmmse():
    best, wmmse = (played(name, DOWNLINK, 20, episode_length=1) for name in ("optimum-score", "wmmse"))
    assert best.mean("score") / wmmse.mean("score") > 2.24 / 2.105


def published_random():
    rng = np.random.default_rng(0)

    def choose(rows):
        level, band = rng.integers(4, size=(2, len(rows)))
        return np.where(level > 0, 3 * band + level, 0)

    return d2d_gym.per_ue(choose)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("payload", "random", "sticky"),
    [
        (1, (33.89, 0.873), (36.96, 0.998)),
        (2, (31.86, 0.756), (35.43, 0.991)),
        (4, (29.77, 0.613), (32.82, 0.964)),
        (6, (28.59, 0.523), (30.69, 0.928)),
    ],
)
def test_the_vehicles_v2i_rate_and_delivery(payload, random, sticky):
    for policy, (rate, delivery), error in ((published_random(), random, 0.004), ("sticky", sticky, 0.0014)):
        results = played(policy, VEHICLES, 2000, packet_d2d_bits=8480 * payload, **PUBLISHED)
        assert agrees(results, "cellular_sum_rate", rate, 0.09) and agrees(
            results, "d2d_qos", delivery, error
        )


def test_without_v2v_the_v2i_links_have_their_whole_rate():
    results = played(d2d_gym.per_ue(lambda rows: np.zeros(len(rows), int)), VEHICLES, 1000, **PUBLISHED)
    assert agrees(results, "cellular_sum_rate", 39.0, 0.09) and results.mean("d2d_qos") == 0


@pytest.mark.parametrize(
    ("radius_m", "expected"),
    [
        (100, {"d2d_ee": (46.4, 0.6), "cellular_ee": (7.68, 0.26), "cellular_qos": (0.947, 0.0031)}),
        (500, {"d2d_ee": (239.0, 0.9), "cellular_ee": (9.82, 0.16), "cellular_qos": (0.969, 0.0013)}),
    ],
)
def test_the_equilibrium_of_seven_cells(radius_m, expected):
    results = played("nash", MULTI_CELL, 1000, cell_radius_m=radius_m, episode_length=1)
    assert [key for key in expected if not agrees(results, key, *expected[key])] == []
    assert results.mean("d2d_qos") > 0.997


@pytest.mark.slow
def test_seven_small_cells_gain_much_from_cooperation():
    assert evaluate("optimum", MULTI_CELL, episodes=40, episode_length=1).policies["optimum"]["vs_nash"] > 3.1


@pytest.mark.parametrize(
    ("env_id", "factor"), [(MULTI_CELL, 56 / 0.01 / 20), (DOWNLINK, 40 / 100), (VEHICLES, 8 / 0.3 / 100)]
)
def test_the_return_is_the_score_times_a_constant(env_id, factor):
    env, returns = gym.make(env_id), []
    action = (
        np.ones(env.action_space.shape, int) if env_id == VEHICLES else np.full(env.action_space.shape, 0.3)
    )

    def episode():
        env.reset()
        returns.append(sum(env.step(action)[1] for _ in range(env.unwrapped.episode_length)))

    report = evaluate({"mine": d2d_gym.own_loop(env, episode)}, episodes=12)
    np.testing.assert_allclose(report.episodes["mine"]["score"], factor * np.array(returns[:12]))


def test_best_user_serves_one_user_of_each_site_with_or_without_positions(tmp_path):
    settings = {"episode_length": 1, "csi_delay_steps": 0, "trace": tmp_path / "trace.npz"}
    drawn = evaluate("best-user", DOWNLINK, episodes=3, **settings).policies["best-user"]["score"]
    with np.load(settings.pop("trace")) as trace:
        gains, powers_w = trace["gains"][:, 0], trace["best-user"][:, 0, 0]
    for drop, sent_w in zip(gains[:, 0], powers_w, strict=True):
        best = [
            drop[r, r] == max(drop[t, t] for t in range(40) if drop[t, 0] == drop[r, 0]) for r in range(40)
        ]
        np.testing.assert_allclose(sent_w, 10**0.8 * np.array(best), rtol=1e-6)
    assert evaluate("best-user", DOWNLINK, gains=gains, **settings).policies["best-user"]["score"] == drawn


@pytest.mark.parametrize(
    ("name", "env_id"), [("best-user", "D2DAdHoc-v1"), ("sticky", DOWNLINK), ("sticky", MULTI_CELL)]
)
def test_a_rule_says_why_it_does_not_fit(name, env_id):
    with pytest.raises(InputError, match=r"This policy (selects|chooses) one "):
        evaluate(name, env_id, episodes=1)


@pytest.mark.parametrize("env_id", [DOWNLINK, TRAFFIC])
def test_so_does_opportunistic(env_id):
    with pytest.raises(InputError, match="This policy chooses a step and a channel"):
        evaluate("opportunistic", env_id, episodes=1)


@pytest.mark.parametrize(
    ("snrs", "bits", "band"),
    [((100, 120, 90), 1000, None), ((100, 2000, 90), 1000, 1), ((100, 90, 120), 700_000, 2)],
    ids=["waits", "at a peak", "urgent"],
)
def test_opportunistic_sends_at_a_peak_or_when_it_must(snrs, bits, band, untuned):
    cell = {"num_d2d": 1, "num_cellular": 0, "num_channels": 3, "packet_d2d_bits": bits}
    env = gym.make(VEHICLES, fixed_cellular=False, placement="uniform", **cell).unwrapped
    limit_w = env.config.max_powers_w[0]
    seen, _ = env.reset(options={"gains": np.reshape(snrs, (3, 1, 1)) * env.config.noise_power_w / limit_w})
    sent_w = env.decode_action(make_policy("opportunistic", env).predict(seen)[0]).ravel()
    np.testing.assert_allclose(sent_w, limit_w * (np.arange(3) == band), rtol=1e-6)


@pytest.mark.parametrize("objective", ["sum_rate", "sum_ee"])
def test_waiting_beats_sticky(objective, untuned):
    report = evaluate(["opportunistic", "sticky"], VEHICLES, episodes=100, objective=objective)
    assert report.compare("opportunistic", "sticky").difference_ci[0] > 0.01 * abs(
        report.policies["sticky"]["score"]
    )


@pytest.mark.parametrize(
    ("links", "wmmse", "full_power", "weighted"),
    [(10, 2.837, 1.431, 3.614), (20, 3.644, 1.437, 4.402), (30, 4.157, 1.446, 4.868)],
)
def test_the_gaussian_channels_sum_rates(links, wmmse, full_power, weighted):
    assert agrees(played("wmmse", GAUSSIAN, 5000, num_d2d=links), "score", wmmse, 0.005)
    assert agrees(played("max-power", GAUSSIAN, 5000, num_d2d=links), "score", full_power, 0.005)
    weights = runpy.run_path(ROOT / "examples/weights.py")["RandomWeights"]()
    found = played("wmmse", GAUSSIAN, 5000, num_d2d=links, noise_power_w=0.1, dynamics=weights)
    assert agrees(found, "score", weighted, 0.005)


def test_the_gaussian_channels_gains_are_independent_and_exponential():
    gains = d2d_gym.sample_gains(GAUSSIAN, 4000).reshape(4000, -1)
    assert scipy.stats.kstest(gains.ravel(), "expon").pvalue > 0.001
    assert abs(np.corrcoef(gains.T) - np.eye(100)).max() < 5 / 4000**0.5


def test_a_cell_with_path_loss_never_borrows_from_the_gaussian_channel():
    like = {"num_d2d": 10, "num_cellular": 0, "num_channels": 1, "min_rate_d2d": 0, "max_power_d2d_w": 1}
    assert nearest_id(resolve(**like, episode_length=1), SCENARIOS)[0] != GAUSSIAN
    assert nearest_id(resolve(path_loss_exponent=0, **like), SCENARIOS)[0] == GAUSSIAN
