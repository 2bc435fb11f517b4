"""No policy's action depends on a gain that its level of knowledge hides."""

import copy
import functools

import numpy as np
import pytest
from helpers import DOWNLINK, IDS, PLANNING_RULES, TRAFFIC, VEHICLES

from d2d_gym.catalog.loading import load_policy
from d2d_gym.catalog.registry import POLICIES
from d2d_gym.game.game import Game
from d2d_gym.game.ids import SCENARIOS
from d2d_gym.game.settings import resolve
from d2d_gym.policies.policy import MismatchError
from d2d_gym.radio import draws

STEPS, CELLS = 6, 4
KEYS = draws.stream_keys(0, draws.TRAINING, 0, CELLS)
DISTRIBUTED = [name for name, entry in POLICIES.items() if entry.knows in ("local", "neighbours")]
unplayed = functools.cache(load_policy)  # some tune themselves as they load


def moving_gains(scenario):
    """Shape (CELLS, STEPS, K, L, L). They move on every id."""
    game = Game(scenario, CELLS)
    game.start(KEYS)
    gains = game.state.channel.gains[:, None]
    return gains * np.random.default_rng(0).uniform(0.5, 2, (CELLS, STEPS, *gains.shape[2:]))


def decisions(name, scenario, gains):
    """The policy's answer in each step, (STEPS, CELLS, K, L), while everyone really sends a fixed power."""
    game, policy, found = Game(scenario, CELLS), copy.deepcopy(unplayed(name, scenario)), []
    game.start(KEYS, gains)
    for _ in range(STEPS):
        found.append(policy.decide(game))
        game.step(np.full(found[-1].shape, -0.2, np.float32))
    return np.array(found)


def hidden_changed(gains, link, knows):
    """Gains that leave `link` its own gain and interference, and for neighbours its harm too."""
    other, rest = gains.copy(), np.delete(np.arange(gains.shape[-1]), link)
    if knows == "local":
        other[..., rest] *= np.random.default_rng(1).uniform(0.1, 10, other[..., rest].shape)
    # Every sender has the same power, so two of them can trade their gains to a third receiver.
    for receiver in range(gains.shape[-1]):
        a, b = [t for t in rest if t != receiver][:2]
        other[..., [a, b], receiver] = other[..., [b, a], receiver]
    return other


@pytest.mark.slow
@pytest.mark.parametrize("env_id", SCENARIOS)
def test_hidden_gains_change_no_action(env_id, untuned):
    # With a packet in every step no sender is idle, which `hidden_changed` relies on.
    scenario = resolve(env_id, **{"packet_interval_s": 0.01} if env_id == TRAFFIC else {})
    gains, checked = moving_gains(scenario), 0
    for name in DISTRIBUTED:
        try:
            usual = decisions(name, scenario, gains)
        except MismatchError:
            continue
        for link in (0, gains.shape[-1] - 1):
            found = decisions(name, scenario, hidden_changed(gains, link, POLICIES[name].knows))
            np.testing.assert_allclose(found[..., link], usual[..., link], atol=1e-4, err_msg=name)
        checked += 1
    assert checked >= 7


@pytest.mark.parametrize("name", DISTRIBUTED)
def test_late_knowledge_hides_the_present(name, untuned):
    own_ids = {"sticky": VEHICLES, "opportunistic": VEHICLES, "best-user": DOWNLINK} | PLANNING_RULES
    scenario = resolve(own_ids.get(name, IDS[2]), csi_delay_steps=1)
    gains = moving_gains(scenario)
    other = gains.copy()
    other[:, -2:] *= np.random.default_rng(1).uniform(0.1, 10, other[:, -2:].shape)
    if name == "best-user":  # it tells a site by its links' equal rows, so two sites get half of them each
        gains, other = (each[..., np.arange(40) // 20, :] for each in (gains, other))
    same = (decisions(name, scenario, gains) == decisions(name, scenario, other)).all(axis=(1, 2, 3))
    assert same.tolist() == [True] * (STEPS - 1) + [False]


@pytest.mark.parametrize(
    ("name", "hidden_from"), [("price-neighbours", "local"), ("learned-global", "neighbours")]
)
def test_the_check_catches_a_policy_that_knows_more(name, hidden_from):
    scenario = resolve("D2DUnderlayCrowded-v0")
    gains = moving_gains(scenario)
    found = decisions(name, scenario, hidden_changed(gains, 0, hidden_from))
    assert abs(found - decisions(name, scenario, gains))[..., 0].max() > 0.01
