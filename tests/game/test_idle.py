"""Settings that have no effect are named, and no setting that has one is."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import DOWNLINK, IDS, MULTI_CELL, VEHICLES, VIEWS

import d2d_gym
from d2d_gym import CellConfig, InputError, evaluate
from d2d_gym.game.drops import Drops
from d2d_gym.game.idle import idle_settings
from d2d_gym.game.ids import SCENARIOS
from d2d_gym.game.settings import resolve

GAINS = d2d_gym.sample_gains(CellConfig(), 5)
CHANGES = {
    "cell_radius_m": 150,
    "area": "square",
    "min_d2d_distance_m": 10,
    "max_d2d_distance_m": 40,
    "min_distance_m": 20,
    "wrap_around": True,
    "mobility": "receivers-walk",
    "speed_m_s": 5,
    "path_loss": "itu-1411",
    "bs_path_loss": "3gpp-uma",
    "path_loss_exponent": 3,
    "reference_loss_db": 10,
    "carrier_ghz": 3,
    "shadowing_db": 5,
    "shadowing_distance_m": 3,
    "frozen_shadowing": True,
    "fading": "none",
    "fading_per": "link",
    "fading_correlation": 0.3,
    "doppler_hz": 20,
    "step_duration_s": 0.002,
}


def played(scenario, recording=None):
    game = Drops(4, 0, recording=recording).start(scenario, 0, 4)
    infos = [game.step(np.zeros(game.state.powers_w.shape, np.float32)) for _ in range(3)]
    return np.concatenate([array.ravel() for array in (game.state.channel.gains, *infos[-1].values())])


@pytest.mark.parametrize("name", CHANGES)
def test_beside_gains_a_channel_setting_does_nothing_and_is_named(name):
    own = {name: CHANGES[name], "noise_power_w": 1e-7}
    usual, changed = resolve(), resolve(**own)
    np.testing.assert_array_equal(played(usual, GAINS[:, None]), played(changed, GAINS[:, None]))
    assert f"{name} has no effect" in str(evaluate("random", gains=GAINS, **own))


def test_beside_gains_a_path_loss_is_not_named_if_it_sets_the_noise():
    assert "no effect" not in str(evaluate("random", gains=GAINS, path_loss="itu-1411", episodes=2))


@pytest.mark.parametrize("env_id", [IDS[0], IDS[2], IDS[3], "D2DAdHoc-v1", MULTI_CELL, DOWNLINK, VEHICLES])
def test_a_setting_is_named_exactly_if_it_changes_nothing(env_id):
    usual, wrong = resolve(env_id), []
    for name, value in CHANGES.items():
        try:
            # No user is within 20 m of a site, and next to no car of the base station.
            value = 400 if name == "min_distance_m" and env_id in (DOWNLINK, VEHICLES) else value
            changed = resolve(env_id, **{name: value})
            is_idle = np.allclose(played(usual), played(changed), rtol=1e-11, atol=0)
        except InputError:
            continue
        if changed.config != usual.config and is_idle != any(
            name in note for note in idle_settings(env_id, changed, False)
        ):
            wrong.append(name)
    assert wrong == []


@pytest.mark.parametrize("view", VIEWS)
def test_a_view_on_gains_warns_only_of_what_the_user_set(view):
    VIEWS[view]("random", scenario=IDS[2], gains=GAINS)
    with pytest.warns(UserWarning, match="fading_correlation has no effect, as the gains are given"):
        VIEWS[view]("random", fading_correlation=0.5, gains=GAINS)


def test_a_view_warns_of_a_distance_that_its_placement_ignores():
    with pytest.warns(UserWarning, match="cell_radius_m has no effect"):
        gym.make(VEHICLES, cell_radius_m=100)


@pytest.mark.parametrize("env_id", SCENARIOS)
def test_our_ids_have_no_note(env_id):
    assert idle_settings(env_id, resolve(env_id), False) == []
