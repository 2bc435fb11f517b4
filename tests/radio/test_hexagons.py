"""The grid of hexagons: seven D2D cells with wrap-around, and the downlink."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import DOWNLINK, MULTI_CELL
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import d2d_gym
from d2d_gym import InputError, Layout
from d2d_gym.game.settings import resolve
from d2d_gym.radio.hexagons import image_shifts_m, sites_m

WRAPPED_M = [
    ((100, 50), (-200, 300), 390.51),
    ((1200, 0), (-866.025, 0), 756.51),
    ((1200, 0), (-1200, 0), 785.94),
    ((433, 1200), (-433, -1200), 458.23),
    ((1250, 200), (-1250, -200), 484.44),
    ((900, 900), (-400, -1100), 902.31),
]


def by_position(tx_m, rx_m):
    return 20 * np.log10(np.linalg.norm(tx_m - rx_m, axis=-1))


@pytest.mark.parametrize("path_loss", ["log-distance", by_position])
def test_wrapped_distances(path_loss):
    tx_m, rx_m, expected_m = zip(*WRAPPED_M, strict=True)
    cell = {"layout": Layout(tx_m, rx_m), "cell_radius_m": 500, "fading": "none", "path_loss": path_loss}
    gains = d2d_gym.sample_gains(resolve(MULTI_CELL, **cell).config, 1)
    np.testing.assert_allclose(gains[0, 0].diagonal() ** -0.5, expected_m, atol=0.006)


@pytest.mark.parametrize("sites", [7, 19, 37])
def test_on_the_torus_every_site_has_the_same_neighbours(sites):
    config = resolve(MULTI_CELL, num_sites=sites).config
    images_m = sites_m(config)[:, None, None] - sites_m(config)[:, None] + image_shifts_m(config)
    distances_m = np.sort(np.linalg.norm(images_m, axis=-1).min(axis=-1), axis=1)
    np.testing.assert_allclose(distances_m, np.tile(distances_m[0], (sites, 1)), atol=1e-9)
    np.testing.assert_allclose(distances_m[0, 1:7], 100 * 3**0.5)


def test_the_sites_of_the_downlink_are_two_rings_and_a_stray():
    s = 692.82
    expected_m = [(0, 0), (800, 0), (400, s), (-400, s), (-800, 0), (-400, -s), (400, -s), (1600, 0)]
    expected_m += [(1200, s), (1200, -s), (800, 2 * s), (0, 2 * s), (-800, 2 * s), (-1200, s), (-1600, 0)]
    expected_m += [(-1200, -s), (-800, -2 * s), (0, -2 * s), (800, -2 * s), (2400, 0)]
    np.testing.assert_allclose(sites_m(resolve(DOWNLINK).config), expected_m, atol=0.01)


def layouts_of(env, count):
    return [(env.reset(seed=seed), env.unwrapped.layout)[1] for seed in range(count)]


def test_each_cell_holds_its_own_ues_uniformly():
    layouts = layouts_of(gym.make(MULTI_CELL), 200)
    stations_m = np.array(layouts[0].stations_m)
    points_m = np.array([each.d2d_tx_m + each.cellular_m for each in layouts])
    distances_m = np.linalg.norm(points_m[:, :, None] - stations_m, axis=-1)
    assert (distances_m.argmin(axis=-1) == np.r_[np.arange(35) // 5, np.arange(21) // 3]).all()
    # The mean squared distance from a hexagon's centre is 5/12 of its squared radius.
    assert (distances_m.min(axis=-1) ** 2).mean() == pytest.approx(5 / 12 * 100**2, rel=0.02)


def test_a_user_is_served_by_the_site_of_its_cell_and_stays_in_it():
    env = gym.make(DOWNLINK, step_duration_s=20)
    sites = sites_m(env.unwrapped.config)
    env.reset(seed=0)
    for _ in range(50):
        env.step(np.zeros(40))
        layout = env.unwrapped.layout
        distances_m = np.linalg.norm(np.array(layout.d2d_rx_m)[:, None] - sites, axis=-1)
        np.testing.assert_allclose(sites[distances_m.argmin(axis=1)], layout.d2d_tx_m)
        assert distances_m.min() >= 35
    loads = [each.d2d_tx_m.count((0.0, 0.0)) for each in layouts_of(env, 400)]
    assert np.var(loads) == pytest.approx(stats.binom(40, 1 / 20).var(), rel=0.2)


def test_links_of_one_site_have_one_row_of_gains():
    env = gym.make(DOWNLINK)
    env.reset(seed=0)
    env.step(np.zeros(40))
    gains, tx_m = env.unwrapped.gains[0], np.array(env.unwrapped.layout.d2d_tx_m)
    np.testing.assert_array_equal((gains[:, None] == gains).all(-1), (tx_m[:, None] == tx_m).all(-1))


def two_steps(**settings):
    """Each link's own gain in two steps, less the path loss, in dB; and how far its user walked between."""
    found = []
    env = gym.make(DOWNLINK, path_loss_exponent=0, reference_loss_db=0, **settings)
    for seed in range(250):
        env.reset(seed=seed)
        before = env.unwrapped.gains[0].diagonal(), np.array(env.unwrapped.layout.d2d_rx_m)
        env.step(np.zeros(40))
        travel_m = np.linalg.norm(env.unwrapped.layout.d2d_rx_m - before[1], axis=1)
        found.append([before[0], env.unwrapped.gains[0].diagonal(), travel_m])
    return np.concatenate(found, axis=1)


def test_shadowing_follows_each_users_travel():
    before, after, travel_m = two_steps(fading="none", step_duration_s=4)
    before_db, after_db, rho = 10 * np.log10(before), 10 * np.log10(after), np.exp(-travel_m / 10)
    moved = travel_m > 0
    assert stats.kstest(before_db / 10, "norm").pvalue > 0.01
    assert (
        stats.kstest((after_db - rho * before_db)[moved] / np.sqrt(1 - rho**2)[moved] / 10, "norm").pvalue
        > 0.01
    )
    assert stats.kstest(travel_m[moved] / 10, "uniform").statistic < 0.02


def test_fading_follows_each_users_speed():
    before, after, travel_m = two_steps(shadowing_db=0)
    for group in np.array_split(travel_m.argsort(), 3):
        expected = (special.j0(2 * np.pi * travel_m[group] / 0.15) ** 2).mean()
        assert np.corrcoef(before[group], after[group])[0, 1] == pytest.approx(expected, abs=0.05)


def test_the_cap_on_the_sinr_and_wmmse_on_three_links():
    config = resolve(DOWNLINK, num_d2d=3).config
    gains = 1e-12 * np.array([[[100, 2, 5], [4, 30, 10], [20, 1, 20]]])
    full_w = config.max_powers_w[None]
    assert d2d_gym.measure(config, gains, full_w).rate.mean() == pytest.approx(2.35024, abs=1e-5)
    assert d2d_gym.measure(config, gains, full_w * [1, 0, 0]).rate.mean() == pytest.approx(3.32241, abs=1e-5)


@given(st.integers(0, 1000), st.sampled_from([1, 7]), st.integers(1, 9), st.integers(1, 3))
def test_rates_in_several_cells_equal_the_equations(seed, sites, pairs, channels):
    config = resolve(MULTI_CELL, num_sites=sites, num_d2d=pairs, num_channels=channels, max_sinr_db=10).config
    gains = d2d_gym.sample_gains(config, 1, seed)[0]
    powers_w = np.random.default_rng(seed).uniform(0, 0.05, config.powers_shape)
    signal_w = powers_w * gains.diagonal(axis1=1, axis2=2)
    sinr = signal_w / (np.einsum("kt,ktr->kr", powers_w, gains) - signal_w + 1e-7)
    rates = np.log2(1 + np.minimum(sinr, 10))
    expected = np.r_[rates[:, :pairs].sum(axis=0), rates[:, pairs:].T.ravel()]
    np.testing.assert_allclose(d2d_gym.measure(config, gains, powers_w).rate, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("env_id", "settings", "message"),
    [
        (MULTI_CELL, {"num_sites": 8}, "whole rings"),
        (MULTI_CELL, {"num_cellular": 20}, "multiple of num_sites .7."),
        (MULTI_CELL, {"num_sites": 10**6}, "from 1 to 1,000"),
        (DOWNLINK, {"num_sites": 1001}, "from 1 to 1,000"),
        (DOWNLINK, {"num_d2d": 5001}, "from 1 to 5,000"),
        (DOWNLINK, {"num_cellular": 20}, "every link as a D2D pair"),
        ("D2DUnderlay-v0", {"num_sites": 7}, "hex-cells"),
    ],
)
def test_sizes_that_make_no_cell_are_refused(env_id, settings, message):
    with pytest.raises(InputError, match=message):
        gym.make(env_id, **settings)
