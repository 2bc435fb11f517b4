import gymnasium as gym
import numpy as np
import pytest
from helpers import IDS, random_powers, sent_w
from scipy import stats

from d2d_gym import CellConfig, evaluate, make_policy, measure, sample_gains
from d2d_gym.baselines import best_response, solve_nash

CONFIG = CellConfig()
# D2D EE, cellular EE, sum EE and cellular QoS on 20,000 drops, from an independent solver by bisection.
REFERENCE = {
    "ee": (373.6, 20.2, 1929, 0.986),
    "se": (27.6, 1.22, 142, 0.771),
    "random": (65.6, 2.76, 336, 0.715),
}


@pytest.fixture(scope="module")
def gains():
    return sample_gains(CONFIG, 20_000, 0)


@pytest.mark.parametrize("name", REFERENCE)
def test_the_means_match_the_reference(gains, name):
    if name == "random":
        env = gym.make_vec(IDS[0], len(gains))
        powers = env.decode_action(make_policy("random", env).predict(env.reset()[0])[0])
        assert stats.kstest(sent_w(powers).ravel() / 0.2, "uniform").pvalue > 0.001
    else:
        nash = solve_nash(CONFIG, gains, name)
        assert nash.converged.mean() >= 0.999 and nash.nash_gap[nash.converged].max() <= 1e-6
        powers = nash.powers
    result, (d2d, cellular, total, qos) = measure(CONFIG, gains, powers), REFERENCE[name]
    assert [result.ee[:, :5].mean(), result.ee.sum(axis=1).mean()] == pytest.approx([d2d, total], rel=0.03)
    assert result.ee[:, 5:].mean() == pytest.approx(cellular, rel=0.05)
    assert result.qos_met[:, 5:].mean() == pytest.approx(qos, abs=0.01)


def test_the_gap_is_what_a_lone_deviation_gains(gains):
    config = CONFIG.replace(min_rate_d2d=0, min_rate_cellular=0)
    early = solve_nash(config, gains[:300], max_rounds=1)
    now, responses, gain = (
        measure(config, gains[:300], early.powers).ee,
        best_response(config, gains[:300], early.powers),
        [],
    )
    for link in range(6):
        moved = early.powers.copy()
        moved[..., link] = responses[..., link]
        gain.append((measure(config, gains[:300], moved).ee / now - 1)[:, link : link + 1 + 2 * (link == 5)])
    np.testing.assert_allclose(early.nash_gap, np.hstack(gain).max(axis=1), atol=1e-10)
    assert np.array_equal(early.converged, early.nash_gap <= 1e-6) and early.converged.mean() < 0.1


def test_a_lapse_in_reachable_qos_counts_as_a_gap():
    config = CellConfig(num_d2d=1, num_cellular=1, min_rate_d2d=12, min_rate_cellular=0)
    drop = np.array([[[0.1, 1e-9], [1e-4, 1e-5]]])
    early = solve_nash(config, drop, max_rounds=1)
    assert early.nash_gap == pytest.approx(12 / measure(config, drop, early.powers).rate[0] - 1)
    assert solve_nash(config, drop).converged


def test_methods_and_update_orders_agree(gains):
    exact = measure(CONFIG, gains[:500], solve_nash(CONFIG, gains[:500]).powers).ee.sum()
    for options in ({"method": "algorithm1"}, {"updates": "simultaneous"}):
        other = solve_nash(CONFIG, gains[:500], **options)
        assert other.converged.mean() > 0.98
        assert measure(CONFIG, gains[:500], other.powers).ee.sum() == pytest.approx(exact, rel=0.003)


def test_a_simultaneous_round_is_everyones_best_response(gains):
    start = random_powers(CONFIG, 20)
    nash = solve_nash(CONFIG, gains[:20], updates="simultaneous", initial_powers=start, history_rounds=900)
    np.testing.assert_allclose(nash.history[:, 0], best_response(CONFIG, gains[:20], start), atol=1e-12)
    assert np.array_equal(nash.history[:, -1], nash.powers) and np.array_equal(
        start, random_powers(CONFIG, 20)
    )


def test_dinkelbach_through_the_env_is_close_to_nash():
    score = evaluate("dinkelbach").policies["dinkelbach"]
    assert score["qualified"]
    assert [score["vs_nash"], score["d2d_vs_nash"], score["cellular_vs_nash"]] == pytest.approx(
        [1] * 3, abs=0.005
    )


def first_powers(name, **settings):
    env = gym.make(IDS[0], **settings)
    action = make_policy(name, env).predict(env.reset(seed=0)[0])[0]
    return env.unwrapped.gains, env.unwrapped.decode_action(action)


@pytest.mark.parametrize(("name", "objective"), [("dinkelbach", "ee"), ("se", "se")])
def test_local_policies_read_their_own_limits(name, objective):
    config = CellConfig(
        max_power_d2d_w=[1e-4, 1, 0.2, 0.2, 0.2], min_rate_d2d=[0, 30, 1, 1, 1], min_rate_cellular=[0, 2, 99]
    )
    gains, powers = first_powers(name, config=config)
    np.testing.assert_allclose(powers, best_response(config, gains, np.zeros((3, 6)), objective), rtol=1e-4)


def test_the_simple_rules():
    np.testing.assert_allclose(first_powers("max-power")[1], [[0.2 / 3] * 5 + [0.2]] * 3, rtol=1e-6)
    fixed = first_powers("fixed")[1]
    assert np.ptp(fixed[:, :5]) == np.ptp(fixed[:, 5]) == 0
    gains, powers = first_powers("open-loop")
    received = powers[0, :5] * np.diagonal(gains, 0, 1, 2).mean(axis=0)[:5] ** 0.8
    np.testing.assert_allclose(received, received[0], rtol=1e-4)


def test_fixed_is_tuned():
    def constant(scale):
        action = gym.make(IDS[0]).unwrapped.encode_powers(first_powers("fixed")[1] * scale)
        return lambda observation: action

    report = evaluate(
        {"fixed": "fixed", "up": constant(5), "down": constant(0.2)}, episodes=300, episode_length=1
    )
    assert max(report.policies, key=lambda name: report.policies[name]["reward"]) == "fixed"


def test_a_huge_cell_plays_as_a_small_one_does(monkeypatch):
    config = CellConfig(num_d2d=1000, num_cellular=2)
    drop = sample_gains(config, 1, seed=0)
    passed_on = solve_nash(config, drop, max_rounds=3).powers
    monkeypatch.setattr("d2d_gym.baselines.solvers.nash._MANY_LINKS", 10**6)
    assert passed_on.any() and np.allclose(
        passed_on, solve_nash(config, drop, max_rounds=3).powers, 1e-7, 1e-14
    )


@pytest.mark.parametrize("updates", ["sequential", "simultaneous"])
@pytest.mark.parametrize(
    "cell", [{}, {"num_cellular": 0}, {"num_sites": 7, "num_cellular": 14, "placement": "hex-cells"}]
)
def test_the_sums_of_a_huge_cell_give_the_same_rounds(monkeypatch, updates, cell):
    config = CellConfig(num_d2d=14, cell_radius_m=100, **cell)
    gains, how = sample_gains(config, 5), {"updates": updates, "max_rounds": 50, "history_rounds": 50}
    how["initial_powers"] = np.full(config.powers_shape, 0.01)
    direct = solve_nash(config, gains, **how).history
    monkeypatch.setattr("d2d_gym.baselines.solvers.nash._MANY_LINKS", 1)
    np.testing.assert_allclose(solve_nash(config, gains, **how).history, direct, rtol=1e-6, atol=1e-12)


def test_a_loud_sender_that_leaves_does_not_spoil_those_sums(monkeypatch):
    config = CellConfig(num_d2d=2, num_cellular=0, num_channels=2, noise_power_w=1e-20)
    # The first pair leaves the second channel, where it was 10^19 times louder than the noise.
    gains = np.array([[[1e-6, 1e-30], [1e-30, 1e-30]], [[1e-30, 1], [1e-30, 1e-15]]])
    how = {"initial_powers": np.full((2, 2), 0.1)}
    direct = solve_nash(config, gains, **how)
    monkeypatch.setattr("d2d_gym.baselines.solvers.nash._MANY_LINKS", 1)
    passed_on = solve_nash(config, gains, **how)
    assert passed_on.converged and direct.powers[1, 0] == 0
    np.testing.assert_allclose(passed_on.powers, direct.powers, rtol=1e-6)
