"""Evolution strategies for the channel network."""

import numpy as np
import pytest
import torch
from helpers import arrays_of

from d2d_gym import InputError, evaluate
from d2d_gym.agents import train, training
from d2d_gym.agents.planning import plan

VEHICLES = "D2DVehicles-v1"


@pytest.mark.parametrize("env", [VEHICLES, "D2DUnderlay-v0", "D2DUnderlayDiscrete-v0"])
def test_shifted_weights_earn_what_the_agent_with_those_weights_earns(env):
    torch.manual_seed(0)
    learner = training.EsLearner(plan({"algo": "es", "env": env}, None, None, {"parallel_ues": 32}, {}))
    one, other = (learner.new_game(learner.settings.config, 1) for _ in range(2))
    shifts = {role: torch.randn(len(own["skip"]) + 1, 4) / 4 for role, own in learner._actors.items()}
    found = learner._run_episodes(
        one, {role: own.expand(one.count, -1, -1).numpy() for role, own in shifts.items()}
    )
    for role, actor in learner._actors.items():
        actor["skip"].data += shifts[role][:-1]
        actor["write_bias"].data += shifts[role][-1]
    policy, steps = learner.policy(), range(other.rules.episode_length)
    earned = sum(other.step(policy.joint_action(other))["rewards"].mean(axis=1) for _ in steps)
    np.testing.assert_allclose(found, earned, rtol=1e-3)


@pytest.mark.slow
def test_it_learns_to_deliver_and_resumes_to_the_same_weights(tmp_path, few_validations, train_until_ctrl_c):
    options = {"algo": "es", "env": VEHICLES, "steps": 409_600, "episode_length": 20, "packet_d2d_bits": 3000}
    options |= {"max_delay_d2d_s": 0.02, "hyperparameters": {"parallel_ues": 512, "other_cells_share": 0}}
    whole = train(tmp_path / "whole", **options)
    cell = {name: options[name] for name in ("episode_length", "packet_d2d_bits", "max_delay_d2d_s")}
    assert (
        evaluate({"run": whole, "random": "random"}, VEHICLES, episodes=100, **cell)
        .compare("run", "random", "score")
        .ci[0]
        > 1
    )
    train_until_ctrl_c(tmp_path / "cut", 2, **options)
    resumed = arrays_of(train(tmp_path / "cut", resume=True) / "agent.npz")
    np.testing.assert_equal(resumed, arrays_of(whole / "agent.npz"))


def test_it_has_no_constrained_form():
    with pytest.raises(InputError, match="Remove --constrained"):
        plan({"algo": "es"}, None, None, {"constrained": True}, {})
