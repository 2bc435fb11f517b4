"""A DQN for each pair picks a channel and a level, among classical cellular UEs. Argument: cell steps."""

import sys

import numpy as np
import torch
from gymnasium.spaces import flatdim
from torch import nn

import d2d_gym

STEPS = int(sys.argv[1]) if sys.argv[1:] else 20_000
torch.manual_seed(0)
random = np.random.default_rng(0)
env = d2d_gym.parallel_env(action="discrete", opponents={"cellular": "dinkelbach"})
features = flatdim(env.observation_space("d2d_0"))
choices = flatdim(env.action_space("d2d_0"))


def network() -> nn.Module:
    hidden = nn.Linear(features, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU()
    return nn.Sequential(*hidden, nn.Linear(64, choices))


networks = nn.ModuleDict({pair: network() for pair in env.possible_agents})
optimiser = torch.optim.Adam(networks.parameters())
replay = {
    pair: (torch.zeros(STEPS, features), torch.zeros(STEPS, 1).long(), torch.zeros(STEPS, 1))
    for pair in networks
}


def greedy(seen: dict[str, np.ndarray]) -> dict[str, int]:
    return {pair: int(networks[pair](torch.from_numpy(row)).argmax()) for pair, row in seen.items()}


seen = env.reset(seed=0)[0]
for step in range(STEPS):
    left = 1 - step / STEPS
    chosen = {
        pair: int(random.integers(choices)) if random.random() < left**2 else best
        for pair, best in greedy(seen).items()
    }
    after, rewards, *_ = env.step(chosen)
    for pair, (rows, actions, targets) in replay.items():
        # A reward follows from the present move alone, so gamma is 0 and the target is the reward.
        rows[step] = torch.from_numpy(seen[pair])
        actions[step] = chosen[pair]
        targets[step] = rewards[pair]
    seen = after if env.agents else env.reset()[0]
    if step % 4 == 0:
        optimiser.param_groups[0]["lr"] = 3e-3 * left
        optimiser.zero_grad()
        for pair, (rows, actions, targets) in replay.items():
            some = torch.randint(step + 1, (128,))
            nn.functional.smooth_l1_loss(
                networks[pair](rows[some]).gather(1, actions[some]), targets[some]
            ).backward()
        optimiser.step()

policies = {"dqn": d2d_gym.per_agent(greedy), "dinkelbach": "dinkelbach"}
print(d2d_gym.evaluate(policies, env, episodes=min(STEPS // 20, 1000)))
