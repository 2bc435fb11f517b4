"""Heuristics from gains to watts."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import IDS, LATER_IDS, NEW_IDS

import d2d_gym
from d2d_gym import CellConfig, InputError, evaluate, from_gains
from d2d_gym.radio.network import network_of


def inversion(gains, config):
    return np.clip(1e-5 / gains.diagonal(axis1=1, axis2=2), 1e-4, 0.05)


def test_it_scores_as_its_watts_do_by_measure():
    config = CellConfig()
    gains = d2d_gym.sample_gains(config, 50)
    measured = d2d_gym.measure(config, gains, [inversion(drop, config) for drop in gains])
    report = evaluate(from_gains(inversion), gains=gains)
    assert report.policies["inversion"]["note"] == ""
    np.testing.assert_allclose(report.per_ue("inversion").ee, measured.ee, rtol=1e-5)


def test_it_gets_the_gains_as_they_are_known_and_cannot_spoil_them():
    env, seen = gym.make(IDS[2]), []

    def vandal(gains, config):
        seen.append(gains.copy())
        gains[:] = 0
        return np.full(config.powers_shape, 0.01)

    policy, observation = d2d_gym.make_policy(from_gains(vandal), env), env.reset(seed=0)[0]
    before = env.unwrapped.gains
    observation = env.step(policy.predict(observation)[0])[0]
    policy.predict(observation)
    np.testing.assert_array_equal(seen[1], before)


@pytest.mark.parametrize(
    ("watts", "settings", "note"),
    [
        (0.1, {}, "200 of its 320 UE actions exceeded the UE's power limit"),
        (1e-9, {}, "320 of its 320 UE actions had a power more than 60 dB below"),
        (0.01, {"action": "discrete"}, "320 of its 320 UE actions were not in the discrete action set"),
    ],
)
def test_watts_that_cannot_be_sent_get_a_note(watts, settings, note):
    constant = from_gains(lambda gains, config: np.full((3, 6), watts))
    own = evaluate({"own": constant}, episodes=2, **settings).policies["own"]["note"]
    assert own.startswith(note) and ";" not in own


@pytest.mark.parametrize(
    "answer", [None, np.zeros(18), np.zeros((1, 3, 6)), np.full((3, 6), -10), np.full((3, 6), np.nan)]
)
def test_an_answer_that_is_not_watts_is_refused(answer):
    with pytest.raises(InputError, match="<lambda> returned invalid powers"):
        evaluate(from_gains(lambda gains, config: answer), episodes=1)


@pytest.mark.parametrize("env_id", [*LATER_IDS, *NEW_IDS])
def test_an_even_split_is_max_power(env_id):
    even = from_gains(lambda gains, config: network_of(config).even_split_w)
    scores = evaluate({"even": even, "max": "max-power"}, env_id, episodes=2).policies
    assert scores["even"]["score"] == pytest.approx(scores["max"]["score"], rel=1e-5)
