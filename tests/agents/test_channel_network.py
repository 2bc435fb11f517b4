"""The channel network in watts, the cells that it learns in, and its learning through the physics."""

import numpy as np
import pytest
import torch
from helpers import DOWNLINK, IDS, MULTI_CELL, TRAFFIC, VEHICLES, arrays_of
from hypothesis import given
from hypothesis import strategies as st

from d2d_gym import CellConfig, InputError, evaluate, sample_gains
from d2d_gym.agents import train, training
from d2d_gym.agents.learners.other_cells import config_for_batch
from d2d_gym.agents.planning import plan
from d2d_gym.learned.networks.channel_net import ChannelPolicy
from d2d_gym.learned.networks.torch_episode import TorchEpisodes

SMALL = {"parallel_ues": 64, "layers": 1, "width": 8}
CROWDED, DISCRETE = "D2DUnderlayCrowded-v0", "D2DUnderlayDiscrete-v0"


def planned(algo="bptt", hyperparameters=(), view=None, **settings):
    return plan({"algo": algo, "view": view}, None, None, SMALL | dict(hyperparameters), settings)


def with_random_weights(settings):
    torch.manual_seed(0)
    learner = training.LEARNERS["bptt"](settings)
    for actor in learner._actors.values():
        for name in ("write", "skip"):
            actor[name].data.normal_(0, 0.1)
    return learner


@pytest.mark.parametrize(
    ("settings", "hyperparameters"),
    [
        ({}, {}),
        ({"objective": "fair"}, {"in_watts": False}),
        ({"scenario": IDS[2], "csi_error_db": 1}, {}),
        ({"scenario": "D2DUrban-v1"}, {}),
        ({"scenario": "D2DUrban-v1"}, {}),
        ({"scenario": MULTI_CELL}, {}),
        ({"scenario": DOWNLINK}, {}),
        ({"scenario": DISCRETE}, {}),
    ],
)
def test_a_step_in_torch_has_the_powers_and_the_score_of_the_game(settings, hyperparameters):
    learner = with_random_weights(planned("bptt", hyperparameters, observation="neighbours", **settings))
    game = learner.new_game(learner.settings.config.replace(max_power_d2d_w=0.05), 0)
    episodes = TorchEpisodes(game, learner._inputs)
    policy = ChannelPolicy(game.scenario, learner.weights(), learner._inputs)
    for _ in range(4):
        score, info = episodes.step(learner._actors, 1e-6).score.item(), game.step(policy.joint_action(game))
        powers_w = episodes._shares.detach().numpy() * game.network.links["max_power_w"]
        np.testing.assert_allclose(powers_w, info["powers"], rtol=2e-3, atol=1e-10)
        assert score * game.rules.reward_scale == pytest.approx(info["rewards"].mean(), rel=2e-3)


def test_the_gradient_through_an_episode_equals_finite_differences():
    learner = with_random_weights(planned(observation="neighbours", num_d2d=12, cell_radius_m=50))
    weight = learner._actors["d2d"]["write_bias"]

    def score(detached=False):
        episodes, total = TorchEpisodes(learner.new_game(learner.settings.config, 0), learner._inputs), 0
        for _ in range(3):
            total += episodes.step(learner._actors, 0.5).score
            if detached:
                episodes.detach()
        return total

    whole, myopic = (torch.autograd.grad(score(cut), weight)[0][1].item() for cut in (False, True))
    sides = []
    for change in (0.01, -0.02):
        weight.data[1] += change
        sides.append(score().item())
    assert whole == pytest.approx((sides[0] - sides[1]) / 0.02, rel=0.01) != myopic


@pytest.mark.slow
def test_it_passes_the_equilibrium_in_a_crowd_and_resumes_to_the_same_weights(
    tmp_path, few_validations, train_until_ctrl_c
):
    options = {"algo": "bptt", "env": CROWDED, "steps": 29_440, "hyperparameters": {"parallel_ues": 92}}
    whole = train(tmp_path / "whole", **options)
    assert evaluate({"run": whole}, CROWDED, episodes=30).policies["run"]["score_vs_nash"] > 1.3
    train_until_ctrl_c(tmp_path / "cut", 2, **options)
    resumed = arrays_of(train(tmp_path / "cut", resume=True) / "agent.npz")
    np.testing.assert_equal(resumed, arrays_of(whole / "agent.npz"))


@pytest.mark.parametrize(
    ("options", "fix"),
    [
        ({"scenario": TRAFFIC}, "not support traffic"),
        ({"fixed_cellular": True}, "cellular UEs have fixed powers"),
        ({"reward": "harm"}, "view and reward cannot be changed"),
        ({"observation": "global"}, "local or neighbours"),
        ({"hyperparameters": {"constrained": True}}, "Remove --constrained"),
    ],
)
def test_what_it_cannot_learn_is_refused(options, fix):
    with pytest.raises(InputError, match=fix):
        planned(**options)


def test_other_cells_span_the_ranges_of_a_paper_and_come_as_often_as_asked():
    settings = planned()
    cells = [config_for_batch(settings, 0.5, number) for number in range(600)]
    spans = {
        "max_power_d2d_w": (0.0032, 2),
        "min_rate_d2d": (0.5, 3),
        "max_d2d_distance_m": (25, 80),
        "num_d2d": (3, 30),
    }
    for name, (low, high) in spans.items():
        values = [getattr(cell, name) for cell in cells]
        assert min(values) <= low and max(values) >= high
    assert 0.48 < np.mean([cell == settings.config for cell in cells]) < 0.6


@given(st.integers(0, 10**6))
def test_other_cells_keep_what_gains_or_values_for_each_ue_fix(number):
    recorded = planned(gains=sample_gains(CellConfig(), 10, 0))
    assert config_for_batch(recorded, 1, number).gains_shape == (3, 6, 6)
    limits_w = np.array(
        config_for_batch(planned(num_d2d=2, max_power_d2d_w=[0.1, 0.2]), 1, number).max_power_d2d_w
    )
    assert limits_w / limits_w[0] == pytest.approx([1, 2])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algo", "env", "changes"),
    [
        ("rloo", VEHICLES, {"other_cells_share": 1}),
        ("rloo", IDS[0], {"other_cells_share": 1, "in_watts": True}),
        ("gnn", IDS[0], {"other_sizes_share": 1, "blur_final": 0.03}),
    ],
)
def test_the_other_learners_train_in_other_cells(tmp_path, few_validations, algo, env, changes):
    run = train(tmp_path, algo=algo, env=env, steps=1, hyperparameters=SMALL | changes, episode_length=5)
    assert evaluate({"run": run}, env, episodes=2).policies["run"]["sum_rate"] > 0


@pytest.mark.parametrize(
    ("algo", "settings"),
    [
        ("bptt", {"scenario": CROWDED}),
        ("bptt", {"scenario": DISCRETE, "observation": "neighbours"}),
        ("bptt", {"scenario": "D2DUrban-v1", "observation": "neighbours", "objective": "fair"}),
        ("gnn", {"scenario": CROWDED}),
    ],
)
def test_a_cell_without_circuit_power_trains(algo, settings):
    torch.manual_seed(0)
    own = planned(algo, {"first_action": -1} if algo == "bptt" else {}, circuit_power_w=0, **settings)
    learner = training.LEARNERS[algo](own)
    before = learner.weights()
    learner.train_round(1, 3)
    after = learner.weights()
    assert all(np.isfinite(array).all() for array in after.values())
    assert any(not np.array_equal(before[name], after[name]) for name in after)
