"""What a speed does to fading and shadowing, and the noise that goes with a bandwidth and a path loss."""

import pickle
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from helpers import DOWNLINK, IDS, LONG_RUN, VEHICLES
from scipy.special import j0
from scipy.stats import kstest, ncx2

from d2d_gym import CellConfig

FLAT = {"num_d2d": 1, "path_loss_exponent": 0}
# At 2 GHz and steps of 10 ms, this is a Doppler shift of 5.56 Hz.
WALK_M_S = 3 / 3.6


def gains_over(steps, count, env_id=IDS[0], **settings):
    """Return the true gains, shape (steps, count, K, L, L)."""
    env = gym.make_vec(env_id, count, episode_length=steps, **settings)
    env.reset(seed=0)
    found = []
    for _ in range(steps):
        found.append(env.unwrapped.gains)
        env.step(np.zeros(env.action_space.shape, env.action_space.dtype))
    return np.array(found)


def correlations(values):
    return np.array([np.corrcoef(values[0].ravel(), later.ravel())[0, 1] for later in values])


def eastwards(layout, rng, config):
    def moved(points_m):
        return np.add(points_m, (WALK_M_S * config.step_duration_s, 0))

    return replace(
        layout, **{name: moved(getattr(layout, name)) for name in ("d2d_tx_m", "d2d_rx_m", "cellular_m")}
    )


@pytest.mark.parametrize(
    "motion",
    [
        {"speed_m_s": WALK_M_S},
        {"doppler_hz": WALK_M_S / 0.15},
        {"mobility": eastwards, "num_cellular": 12},
        {"speed_m_s": WALK_M_S, "scenario": IDS[2]},
    ],
    ids=["speed", "doppler", "mobility", "an id with a correlation"],
)
def test_motion_gives_the_correlation_of_jakes_at_every_lag(motion):
    gains = gains_over(9, 300 if "mobility" in motion else 1200, **FLAT, **motion)
    amplitude = j0(2 * np.pi * WALK_M_S / 0.15 * 0.01 * np.arange(9))
    assert correlations(gains[..., -1, -1]) == pytest.approx(amplitude**2, abs=0.07)
    assert correlations(gains[..., 0, 0]) == pytest.approx(amplitude**4, abs=0.07)


def test_rician_fading_has_its_law_and_a_scattered_part_that_follows_jakes():
    k = 10**0.3
    uplink = gains_over(9, 1500, speed_m_s=WALK_M_S, fading="rician", rician_k_db=3, **FLAT)[..., -1, -1]
    assert kstest(uplink[4].ravel() * 2 * (k + 1), ncx2(2, 2 * k).cdf).pvalue > 0.01
    rho = j0(2 * np.pi * WALK_M_S / 0.15 * 0.01 * np.arange(9))
    assert correlations(uplink) == pytest.approx((rho**2 + 2 * k * rho) / (1 + 2 * k), abs=0.06)


@pytest.mark.parametrize(
    ("env_id", "settings"),
    [(IDS[0], {"shadowing_db": 6}), (IDS[3], {}), (VEHICLES, {})],
)
def test_shadowing_decorrelates_over_ten_metres_at_the_users_speed(env_id, settings):
    def shadowing_db(**more):
        def uplinks(**own):
            own |= {"speed_m_s": 5, "step_duration_s": 0.1, "fading": "none", "traffic": "full-buffer"}
            return gains_over(21, 400, env_id, **settings | more | own)[::10, ..., -1, -1]

        return 10 * np.log10(uplinks() / uplinks(shadowing_db=0))

    assert correlations(shadowing_db()) == pytest.approx(np.exp([0, -0.5, -1]), abs=0.07)
    assert correlations(shadowing_db(frozen_shadowing=True)) == pytest.approx(1, abs=0.01)


def test_cars_drive_along_their_lanes_and_stay_on_the_map():
    env = gym.make(VEHICLES, speed_m_s=500, step_duration_s=0.1, max_delay_d2d_s=10)
    env.reset(seed=0)
    places_m = []
    for _ in range(40):
        layout = env.unwrapped.layout
        assert layout.d2d_tx_m == layout.cellular_m and set(layout.d2d_rx_m) <= set(layout.d2d_tx_m)
        places_m.append(layout.d2d_tx_m)
        env.step(np.zeros(4, int))
    strides_m = abs(np.diff(places_m, axis=0))
    assert not strides_m[:, :2, 0].any() and not strides_m[:, 2:, 1].any()
    assert np.median(strides_m.sum(axis=2), axis=0) == pytest.approx(50) and strides_m.max() < 50 + 1e-9
    assert np.min(places_m) >= 0 and (np.max(places_m, axis=(0, 1)) <= (375, 649)).all()


def test_a_speed_of_zero_stills_an_id_unless_its_correlation_is_given_too():
    assert gym.make(IDS[2], speed_m_s=0, csi_delay_steps=0).unwrapped.config.step_correlation == 1
    assert gym.make(IDS[2], speed_m_s=9, fading_correlation=0.9).unwrapped.config.step_correlation == 0.9


@pytest.mark.parametrize(
    ("env_id", "settings", "noise_dbm"),
    [
        (IDS[0], {"bandwidth_hz": 1e6}, -40),
        (IDS[0], {"path_loss": "itu-1411", "bandwidth_hz": 1e6}, -114),
        (IDS[0], {"bs_path_loss": "3gpp-uma"}, -121.45),
        (IDS[0], {"path_loss": "3gpp-d2d", "noise_power_w": 1e-7}, -40),
        (IDS[0], {"config": CellConfig(path_loss="dual-slope"), "bandwidth_hz": 1e7}, -104),
        (IDS[0], {"config": CellConfig(path_loss="dual-slope"), "path_loss": "log-distance"}, -40),
        (IDS[0], {"config": CellConfig(noise_power_w=1e-7), "path_loss": "dual-slope"}, -40),
        (IDS[3], {"bandwidth_hz": 1e6}, -107),
        (VEHICLES, {}, -114),
        (VEHICLES, {"bandwidth_hz": 1e7}, -104),
        (VEHICLES, {"bandwidth_hz": 1e7, "noise_power_w": "-90 dBm"}, -90),
        (LONG_RUN, {"bandwidth_hz": 1e5}, -124),
        (DOWNLINK, {}, -114),
        (DOWNLINK, {"bandwidth_hz": 1e7, "noise_figure_db": 5}, -99),
    ],
)
def test_the_noise_follows_the_bandwidth_and_the_path_loss(env_id, settings, noise_dbm):
    config = gym.make(env_id, **settings).unwrapped.config
    for same in (
        config,
        CellConfig(**config.to_dict()),
        pickle.loads(pickle.dumps(config)).replace(num_d2d=4),
    ):
        assert 30 + 10 * np.log10(same.noise_power_w) == pytest.approx(noise_dbm, abs=0.01)
