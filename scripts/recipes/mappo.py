"""TorchRL's MAPPO: one actor for all UEs, and a critic that also sees the global state."""

import math
from argparse import Namespace
from typing import Any

import reference
import torch
from tensordict.nn import TensorDictModule
from torch import nn
from torchrl.envs.utils import ExplorationType, set_exploration_type
from torchrl.modules import IndependentNormal, ProbabilisticActor
from torchrl.objectives.multiagent import MAPPOLoss
from torchrl.objectives.value import MultiAgentGAE

import d2d_gym

SEEN, ACTION, REWARD, VALUE = (("agents", key) for key in ("observation", "action", "reward", "value"))


class Critic(nn.Module):
    """Each UE's value, from its own row and a summary of the state."""

    def __init__(self, features: int, state_size: int, width: int) -> None:
        super().__init__()
        self.summary = nn.Sequential(nn.Linear(state_size, 16), nn.LayerNorm(16))
        self.value = reference.mlp(features + 16, width, width, 1)

    def forward(self, rows: torch.Tensor, state: torch.Tensor) -> torch.Tensor:
        summary = self.summary(state).unsqueeze(-2).expand(*rows.shape[:-1], -1)
        return self.value(torch.cat([rows, summary], dim=-1))


def train(flags: Namespace) -> None:
    env = d2d_gym.agents.TorchRLEnv(flags.cells, scenario=flags.env, reward=flags.reward)
    env.set_seed(flags.seed)
    run = reference.Run("mappo", flags)
    _, ues, features = env.observation_spec[SEEN].shape
    choices = getattr(env.full_action_spec[ACTION], "n", 0)
    network = reference.mlp(features, flags.width, flags.width, choices or env.config.num_channels)
    nn.init.normal_(network.get_parameter("4.weight"), std=0.001)  # all UEs start alike
    spread = torch.tensor(flags.spread)
    distribution: dict[str, Any]
    if choices:
        parameter, outputs = ("agents", "logits"), "logits" if flags.draw else "values"
        distribution = {"distribution_class": torch.distributions.Categorical}
    else:
        parameter, outputs = ("agents", "loc"), "powers"
        distribution = {"distribution_class": IndependentNormal, "distribution_kwargs": {"scale": spread}}
    body = TensorDictModule(network, [SEEN], [parameter])
    actor = ProbabilisticActor(body, [parameter], [ACTION], return_log_prob=True, **distribution)
    state_size = env.observation_spec["state"].shape[-1]
    critic = TensorDictModule(Critic(features, state_size, flags.width), [SEEN, "state"], [VALUE])
    keys = {"reward": REWARD, "value": VALUE, "advantage": ("agents", "advantage")}
    keys["value_target"] = "agents", "value_target"
    advantage = MultiAgentGAE(
        gamma=flags.gamma, lmbda=flags.gae_lambda, value_network=critic, deactivate_vmap=True
    )
    advantage.set_keys(**keys)
    loss = MAPPOLoss(actor, critic, functional=False)
    loss.set_keys(action=ACTION, **keys)
    optimiser = torch.optim.Adam([*actor.parameters(), *critic.parameters()])

    steps = 0
    while steps < flags.steps:
        run.log(steps, network, outputs)
        left = 1 - steps / flags.steps
        optimiser.param_groups[0]["lr"] = flags.learning_rate * left
        # The actor is scored without noise, so it should end up trained for little.
        spread.fill_(flags.spread * math.exp(-2 * (1 - left)))
        loss.entropy_coeff.fill_(flags.entropy * left)
        with torch.no_grad(), set_exploration_type(ExplorationType.RANDOM):
            batch = env.rollout(env.episode_length, actor)
            batch["next", REWARD] *= flags.reward_factor
            if flags.finite:  # nothing follows the last step, as with a single packet
                batch["next", "terminated"] = batch["next", "done"]
            batch = advantage(batch).exclude("next", ("agents", "info")).flatten()
        steps += len(batch) * ues
        for _ in range(flags.epochs):
            for some in torch.randperm(len(batch)).split(max(1, flags.batch // ues)):
                losses = [value for name, value in loss(batch[some]).items() if name.startswith("loss_")]
                optimiser.zero_grad()
                torch.stack(losses).sum().backward()
                for part in (actor, critic):
                    nn.utils.clip_grad_norm_(part.parameters(), 0.5)
                optimiser.step()
    run.finish(steps, network, outputs)


if __name__ == "__main__":
    reference.main(
        train, reward="harm", reward_factor=1.0, gamma=0.0, gae_lambda=0.95, finite=False,
        learning_rate=3e-3, cells=64, batch=2048, epochs=3, width=64, spread=0.25, entropy=0.0, draw=False,
    )  # fmt: skip
