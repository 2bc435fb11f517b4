"""Jakes fading, the WINNER+ bands, ITU-1411 and the square area, and the ids that rest on them."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from helpers import compiled
from scipy import special, stats

from d2d_gym import CellConfig, InputError, Layout, evaluate, measure, sample_gains
from d2d_gym.radio import draws

AD_HOC = "D2DAdHoc-v1"


@pytest.mark.parametrize("motion", [{"doppler_hz": 11.0}, {"speed_m_s": 3 / 3.6}])
def test_jakes_fading_at_lags_1_to_10(motion):
    env = gym.make_vec("D2DUnderlay-v0", 2000, fading="jakes", path_loss_exponent=0, **motion)
    env.reset(seed=0)
    powers = []
    for _ in range(11):
        powers.append(env.unwrapped.gains)
        env.step(np.zeros((2000, 18), np.float32))
    powers, doppler_hz = np.array(powers), motion.get("doppler_hz", 3 / 3.6 / 0.15)
    one_end = special.j0(2 * np.pi * doppler_hz * 0.01 * np.arange(1, 11))
    for links, amplitude in ((powers[..., 5], one_end), (powers[..., :5], one_end**2)):
        found = np.corrcoef(links.reshape(11, -1))[0, 1:]
        np.testing.assert_allclose(found, amplitude**2, atol=0.03)
    assert stats.kstest(powers[10].ravel(), "expon").pvalue > 0.01
    assert abs(np.corrcoef(powers[0].reshape(2000, -1).T) - np.eye(108)).max() < 0.12


def test_jakes_needs_a_doppler_shift_and_stands_still_without_one():
    with pytest.raises(InputError, match="doppler_hz"):
        gym.make("D2DUrban-v1", fading="jakes", fading_correlation=0.5)
    np.testing.assert_array_equal(
        *(sample_gains(CellConfig(fading=kind), 3) for kind in ("jakes", "rayleigh"))
    )


@pytest.mark.parametrize(
    "settings",
    [
        {"scenario": "D2DUrban-v1"},
        {"fading_correlation": 0.5},
        {"doppler_hz": 20, "csi_delay_steps": 2},
        {"csi_error_db": 3},
    ],
)
def test_a_ue_observes_the_interference_that_it_heard(settings):
    make = partial(gym.make, "D2DUnderlay-v0", **settings)
    env = make().unwrapped
    own = make(observation=lambda known: known.interference_w[:, 0, [0] * 8, None])
    env.reset(seed=0), own.reset(seed=0)
    before, (seen, *_, info) = env.gains, env.step(np.zeros(18))
    interference_noise_w = measure(env.config, before, info["powers"]).interference_w[:, 0]
    np.testing.assert_allclose(
        seen[6:9], np.log10(1 + interference_noise_w / env.config.noise_power_w) / 2, rtol=1e-5
    )
    assert own.step(np.zeros(18))[0][0] == pytest.approx(interference_noise_w[0], rel=1e-6, abs=0)


def losses_db(distance_m, drops=1, **cell):
    """Of a pair's own link, and of the equally long path from a second pair's transmitter."""
    layout = Layout([(0, 0), (0, 0)], [(distance_m, 0), (0, 1)])
    config = CellConfig().replace(layout=layout, fading="none", shadowing_db=0, **cell)
    return -10 * np.log10(sample_gains(config, drops)[:, 0, :, 0].min(axis=0))


@pytest.mark.parametrize(("carrier_ghz", "shift_db"), [(0.763, 2.6), (1.8, 0), (2.0, 0), (5.9, -5.6)])
def test_the_three_bands_of_3gpp_d2d(carrier_ghz, shift_db):
    at_2_ghz = (44.9 - 6.55 * np.log10(1.5)) * np.log10(400) + 5.83 * np.log10(1.5) + 9.78
    expected = at_2_ghz + 34.97 * np.log10(carrier_ghz) + shift_db
    assert losses_db(400, 20, path_loss="3gpp-d2d", carrier_ghz=carrier_ghz)[0] == pytest.approx(
        expected, abs=0.05
    )
    with pytest.warns(UserWarning, match="from 0.45 to 6 GHz"):
        CellConfig(path_loss="3gpp-d2d", carrier_ghz=28)


@pytest.mark.parametrize(("distance_m", "slope"), [(10, 20), (72.05, 20), (400, 40)])
def test_itu_1411(distance_m, slope):
    expected = 71.18 + 6 + slope * np.log10(distance_m / 72.05)
    found = losses_db(distance_m, path_loss="itu-1411", carrier_ghz=2.4)
    assert found == pytest.approx([expected - 2.5, expected], abs=0.005)


def test_the_ad_hoc_layout():
    env = gym.make(AD_HOC).unwrapped
    layouts = [env.reset(seed=seed) and env.layout for seed in range(200)]
    tx_m, rx_m = (
        np.concatenate([getattr(each, end) for each in layouts]) for end in ("d2d_tx_m", "d2d_rx_m")
    )
    inner, (dx, dy) = abs(tx_m).max(axis=1) < 435, (rx_m - tx_m).T
    assert abs(rx_m).max() <= 500
    for values, law in (
        (tx_m.ravel(), (-500, 1000)),
        (np.hypot(dx, dy)[inner], (2, 63)),
        (np.arctan2(dy, dx)[inner], (-np.pi, 2 * np.pi)),
    ):
        assert stats.kstest(values, "uniform", law).pvalue > 0.01
    assert 10 * np.log10(env.config.noise_power_w / 5e6) + 30 == pytest.approx(-169)
    assert gym.make(AD_HOC, layout=layouts[0]).unwrapped.config.layout == layouts[0]
    with pytest.raises(InputError, match="outside the cell"):
        gym.make(AD_HOC, layout=layouts[0], area="disc", speed_m_s=1)
    with pytest.raises(InputError, match="Use at most 65"):
        gym.make(AD_HOC, min_d2d_distance_m=66)


def test_walkers_stay_in_the_square_and_reach_its_corners():
    env = gym.make(AD_HOC, speed_m_s=100, step_duration_s=1, cell_radius_m=200).unwrapped
    env.reset(seed=0)
    points_m = np.concatenate([env.step(np.zeros(50)) and env.layout.points_m for _ in range(20)])
    assert abs(points_m).max() <= 200 and np.hypot(*points_m[-100:].T).max() > 200


def test_the_published_sum_rates_of_the_ad_hoc_cell():
    scores = evaluate(["wmmse", "max-power"], AD_HOC, episodes=1000, episode_length=1).policies
    assert scores["wmmse"]["sum_rate"] == pytest.approx(200.2, rel=0.02)
    assert scores["max-power"]["sum_rate"] == pytest.approx(144.3, rel=0.03)


@pytest.mark.parametrize(
    ("env_id", "least"), [("D2DUnderlayDiscrete-v0", 1.45), ("D2DUnderlayCrowded-v0", 2)]
)
def test_selfish_play_leaves_room(env_id, least):
    score = evaluate("optimum", env_id, episodes=20).policies["optimum"]
    assert score["vs_nash"] >= least and score["qualified"]


def gains_through_time(envs, steps, **settings):
    env = gym.make_vec(
        "D2DUnderlay-v0", envs, doppler_hz=11.0, path_loss_exponent=0, episode_length=99, **settings
    )
    env.reset(seed=0)
    silence = -np.ones(env.action_space.shape, np.float32)
    return np.array([(env.unwrapped.gains[0], env.step(silence))[0] for _ in range(steps)])


def test_rotating_jakes_paths_gives_the_sum_of_sinusoids():
    child, three_uniforms_at = compiled(draws.child), compiled(draws.three_uniforms_at)
    key = child(draws.stream_keys(0, draws.TRAINING, 0, 1)[0], draws.FADING)
    paths = [np.uint64(child(np.uint64(key), path)) for path in range(16)]
    drawn = np.array([[three_uniforms_at(path, j) for j in range(108)] for path in paths])
    phase, leaving, arriving = 2 * np.pi * np.moveaxis(drawn, -1, 0)
    shift = 2 * np.pi * 11.0 * 0.01 * (np.cos(leaving) + (np.arange(108) % 6 < 5) * np.cos(arriving))
    summed = abs(np.exp(1j * (phase + shift * np.arange(50)[:, None, None])).sum(axis=1)) ** 2 / 16
    found = gains_through_time(1, 50, fading="jakes").reshape(50, -1)
    np.testing.assert_allclose(found, summed + summed * (summed - 2) / 64, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("fading", [{"fading": "jakes"}, {}, {"fading": "rician", "rician_k_db": 3}])
@pytest.mark.parametrize("steps_ahead", [1, 5])
def test_fading_does_not_depend_on_how_far_it_is_drawn_ahead(monkeypatch, fading, steps_ahead):
    alone = gains_through_time(1, 50, **fading)
    for name in ("_JAKES_AHEAD", "_OTHER_AHEAD"):
        monkeypatch.setattr(f"d2d_gym.radio.fading.{name}", 3 * 108 * steps_ahead)
    np.testing.assert_array_equal(gains_through_time(3, 50, **fading), alone)
