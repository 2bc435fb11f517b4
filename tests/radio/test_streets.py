"""The V2X model of Liang, Ye and Li."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import VEHICLES

import d2d_gym
from d2d_gym import InputError, Layout
from d2d_gym.game.settings import resolve

PLAIN = {"fading": "none", "shadowing_db": 0}
# A receiver's place, and its loss in dB from the origin: as published, and with the effective height.
V2V_DB = [
    ((0, 2), 43.872, 43.872),
    ((0, 6), 50.707, 50.707),
    ((0, 7), 36.089, 52.598),
    ((6.9, 100), 82.324, 98.833),
    ((7, 100), 74.093, 90.601),
    ((125, 216.5), 129.718, 146.227),
    ((250, 600), 145.125, 161.633),
]


def own_loss_db(layout, **settings):
    gains = d2d_gym.sample_gains(resolve(VEHICLES, layout=layout, **PLAIN, **settings).config, 1)[0]
    return -10 * np.log10(gains.diagonal(axis1=1, axis2=2))


def test_the_path_losses():
    rx_m, published_db, mended_db = zip(*V2V_DB, strict=True)
    cars_m = [(374.125, 649), (250.875, 300), (0.875, 0)]
    layout = Layout([(0, 0)] * len(rx_m), rx_m, cars_m, [(375, 649.5)])
    # Antennas and noise figures take 3 dB into a car, and give 6 dB into the station.
    np.testing.assert_allclose(
        own_loss_db(layout, path_loss="winner-b1-liang")[0, :-1] - 3, published_db, atol=1e-3
    )
    np.testing.assert_allclose(own_loss_db(layout)[0, :-1] - 3, mended_db, atol=1e-3)
    np.testing.assert_allclose(own_loss_db(layout)[:, -1] + 6, [66.867, 111.936, 123.400], atol=1e-3)


def test_cars_are_on_their_lanes_and_send_to_the_nearest():
    env = gym.make(VEHICLES, placement="streets-liang", **PLAIN)
    rising = (
        (125 * np.arange(3)[:, None] + [0.875, 2.625]).ravel(),
        (216.5 * np.arange(3)[:, None] + [0.875, 2.625]).ravel(),
    )
    lanes_m = np.array([rising[0] + 121.5, rising[0], rising[1], rising[1] + 213])
    for seed in range(30):
        env.reset(seed=seed)
        layout = env.unwrapped.layout
        cars_m = np.array(layout.d2d_tx_m)
        assert layout.cellular_m == layout.d2d_tx_m and layout.stations_m == ((375, 649.5),)
        assert np.isclose(cars_m[range(4), [0, 0, 1, 1]], lanes_m.T).all(axis=1).any()
        nearest = (np.linalg.norm(cars_m[:, None] - cars_m, axis=-1) + 1e9 * np.eye(4)).argmin(axis=1)
        np.testing.assert_array_equal(cars_m[nearest], layout.d2d_rx_m)
        # A car's own V2I link jams its receiver, through a loss of 50 dB.
        np.testing.assert_allclose(env.unwrapped.gains[nearest, 4, range(4)], 10**-5.3)


@pytest.mark.parametrize("fading_per", ["device", "link"])
def test_links_between_the_same_cars_fade_alike_unless_mended(fading_per):
    gains = d2d_gym.sample_gains(resolve(VEHICLES, fading_per=fading_per).config, 20)
    same = gains[:, range(4), range(4)] == gains[:, range(4), 4]
    assert same.all() if fading_per == "device" else not same.any()


def test_shadowing_is_the_same_there_and_back():
    env, found = gym.make(VEHICLES, fading="none"), []
    for seed in range(20):
        env.reset(seed=seed)
        layout, gains = env.unwrapped.layout, env.unwrapped.gains[0]
        to = [layout.d2d_tx_m.index(point_m) for point_m in layout.d2d_rx_m]
        found += [gains[car, car] == gains[to[car], to[car]] for car in range(4) if to[to[car]] == car]
    assert found and all(found)


def test_the_action_set_is_silence_then_three_levels_on_each_band():
    env = gym.make(VEHICLES)
    env.reset(seed=0)
    assert env.action_space == gym.spaces.MultiDiscrete([13] * 4)
    expected_w = np.zeros((4, 5))
    expected_w[[0, 0, 3, 0, 1, 2, 3], [1, 2, 3, 4, 4, 4, 4]] = 10 ** (np.array([5, 15, *[23] * 5]) / 10 - 3)
    np.testing.assert_allclose(env.step([0, 1, 2, 12])[4]["powers"], expected_w, rtol=1e-6)


def test_a_new_action_set_replaces_the_ids_own():
    assert gym.make(VEHICLES, num_levels=2).action_space.nvec[0] == 9
    assert gym.make(VEHICLES, levels_db=[-3]).action_space.nvec[0] == 5
    assert gym.make(VEHICLES, action="continuous").action_space.shape == (16,)
    for settings in ({"levels_db": [0, -3]}, {"levels_db": [3]}, {"levels_db": [0], "num_levels": 2}):
        with pytest.raises(InputError, match="levels_db"):
            gym.make(VEHICLES, **settings)
