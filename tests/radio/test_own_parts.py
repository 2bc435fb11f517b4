"""A user's placement, motion and path loss."""

import dataclasses
import math

import gymnasium as gym
import numpy as np
import pytest
from helpers import IDS, VIEWS, Driver, city_blocks, drive, on_a_road
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import d2d_gym
from d2d_gym import CellConfig, InputError, Layout


def scattered(rng, config):
    """Links among five devices, of which some both send and receive."""
    points_m = rng.uniform(-100, 100, (5, 2))
    tx, cellular = rng.integers(5, size=config.num_d2d), rng.integers(5, size=config.num_cellular)
    rx = (tx + rng.integers(1, 5, config.num_d2d)) % 5
    stations_m = rng.uniform(-100, 100, (config.num_sites, 2))
    return Layout(points_m[tx], points_m[rx], points_m[cellular], stations_m, np.r_[tx, rx, cellular])


def uphill(tx_m, rx_m):
    return 30 + np.hypot(*np.moveaxis(tx_m - rx_m, -1, 0)) / 10 + (rx_m[..., 1] > tx_m[..., 1])


def ends_of(layout, channel):
    channels = len(layout.cellular_m) // len(layout.stations_m)
    return np.array(layout.d2d_tx_m + layout.cellular_m[channel::channels]), np.array(
        layout.d2d_rx_m + layout.stations_m
    )


@given(st.integers(0, 1000), st.integers(1, 5), st.integers(1, 3), st.integers(1, 3))
def test_gains_are_those_of_the_devices_at_a_links_ends(seed, pairs, sites, channels):
    sizes = {"num_d2d": pairs, "num_sites": sites, "num_cellular": sites * channels}
    plain, faded = (
        gym.make(IDS[0], placement=scattered, path_loss=uphill, **sizes, **channel)
        for channel in ({"fading": "none"}, {"shadowing_db": 6})
    )
    plain.reset(seed=seed), faded.reset(seed=seed)
    for channel in range(channels):
        tx_m, rx_m = ends_of(plain.unwrapped.layout, channel)
        expected = 10 ** (-uphill(*np.broadcast_arrays(tx_m[:, None], rx_m)) / 10)
        np.testing.assert_allclose(plain.unwrapped.gains[channel], expected)
        gains, paths = faded.unwrapped.gains[channel], {(*tx, *rx) for tx in tx_m for rx in rx_m}
        assert len(np.unique(gains)) == len(paths)


def test_the_motion_is_called_once_a_step_and_moves_the_gains():
    def step_aside(layout, rng, config):
        return dataclasses.replace(layout, d2d_rx_m=np.add(layout.d2d_rx_m, (1, 0)))

    env = gym.make(IDS[0], placement=on_a_road, mobility=step_aside, fading="none")
    env.reset(seed=0)
    for distance_m in (20, 21, 22):
        np.testing.assert_allclose(env.unwrapped.gains[0].diagonal()[:5], distance_m**-2)
        env.step(np.zeros(18))


def test_fading_follows_the_travel_of_both_ends():
    def creep(layout, rng, config):
        return Layout(
            np.add(layout.d2d_tx_m, (0.02, 0)), np.add(layout.d2d_rx_m, (0.02, 0)), layout.cellular_m
        )

    env = gym.make_vec(IDS[0], 500, mobility=creep, path_loss_exponent=0)
    env.reset(seed=0)
    before = env.gains
    env.step(np.zeros((500, 18)))
    one_end = special.j0(2 * np.pi * 0.02 / 0.15)
    for paths, rho in ((np.s_[..., :5, :5], one_end**2), (np.s_[..., :5, 5], one_end)):
        assert np.corrcoef(before[paths].ravel(), env.gains[paths].ravel())[0, 1] == pytest.approx(
            rho**2, abs=0.03
        )
    np.testing.assert_allclose(env.gains[..., 5, 5], before[..., 5, 5])


def test_a_drop_does_not_depend_on_its_batch():
    config = CellConfig(placement=on_a_road, mobility=drive, csi_delay_steps=2)
    env = gym.make(IDS[0], config=config)
    env.reset(seed=3), env.reset()
    np.testing.assert_array_equal(env.unwrapped.gains, d2d_gym.sample_gains(config, 5, seed=3)[1])


@pytest.mark.parametrize(
    "function",
    [
        lambda rx_m, tx_m: uphill(tx_m, rx_m),
        lambda *, tx_m, rx_m: uphill(tx_m, rx_m),
        lambda tx_m, rx_m: 30 + math.dist(tx_m, rx_m) / 10 + (rx_m[1] > tx_m[1]),
    ],
)
def test_a_loss_by_position_is_known_by_its_names(function):
    own, expected = (d2d_gym.sample_gains(CellConfig(path_loss=each), 2) for each in (function, uphill))
    np.testing.assert_allclose(own, expected)


class Fickle:
    """A sound part, until it is given a `fault`."""

    fault = None

    def placement(self, rng, config):
        return self.answer(on_a_road(rng, config))

    def mobility(self, layout, rng, config):
        return self.answer(drive(layout, rng, config))

    def path_loss(self, tx_m, rx_m):
        return self.answer(city_blocks(tx_m, rx_m))

    def answer(self, sound):
        return sound if self.fault is None else self.fault()


FAULTS = {
    "raises": lambda: 1 / 0,
    "nothing": lambda: None,
    "other size": lambda: Layout([(0, 0)], [(1, 1)]),
    "not finite": lambda: Layout([(0, np.nan)] * 5, [(1, 1)] * 5, [(2, 2)] * 3),
}


@pytest.mark.parametrize("view", VIEWS)
@pytest.mark.parametrize("part", ["placement", "mobility", "path_loss"])
def test_a_part_that_fails_is_named_and_changes_nothing(view, part, monkeypatch):
    settings = {"mobility": drive, part: getattr(Fickle(), part)}
    driver, untouched = Driver(view, **settings), Driver(view, **settings)
    moves_before_time_passes = 7 * (view == "aec")
    for each in (driver, untouched):
        each.reset(0), [each.step() for _ in range(moves_before_time_passes)]
    for fault in FAULTS.values():
        with monkeypatch.context() as patch, pytest.raises(InputError, match=f"Fickle.{part}"):
            patch.setattr(Fickle, "fault", staticmethod(fault))
            driver.reset(None) if part == "placement" else driver.step()
    np.testing.assert_equal(*([each.step()[:2], each.reset(None)] for each in (driver, untouched)))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda d: -20 * np.log10(d), "change their sign"),
        (lambda tx_m, rx_m: -city_blocks(tx_m, rx_m), "change their sign"),
        (lambda d: d**-2.0, "linear gains"),
        (lambda d: d**2.0, "linear losses"),
    ],
)
@pytest.mark.parametrize("setting", ["path_loss", "bs_path_loss"])
def test_a_loss_in_another_unit_is_refused(setting, function, message):
    with pytest.raises(InputError, match=message):
        d2d_gym.evaluate("random", episodes=2, **{setting: function})


def test_a_loss_with_other_arguments_is_refused_at_once():
    with pytest.raises(InputError, match="named tx_m and rx_m"):
        CellConfig(path_loss=lambda a, b: 0)


@given(st.integers(0, 1000), st.integers(1, 3))
def test_a_layout_with_stations_and_devices_survives_its_file(tmp_path_factory, seed, sites):
    config = CellConfig(placement=scattered).replace(num_sites=sites)
    layout, path = scattered(np.random.default_rng(seed), config), tmp_path_factory.mktemp("csv") / "site.csv"
    layout.to_csv(path)
    assert Layout.from_csv(path) == layout
    assert gym.make(IDS[0], layout=path).unwrapped.config.gains_shape == config.gains_shape
