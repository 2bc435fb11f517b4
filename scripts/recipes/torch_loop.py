"""A policy gradient in plain torch, on `make_vec` behind a normaliser. Argument: steps."""

import sys

import gymnasium as gym
import torch
from torch import nn

import d2d_gym

STEPS = int(sys.argv[1]) if sys.argv[1:] else 3_000_000
CELLS = 512
torch.manual_seed(0)
env = gym.wrappers.vector.NormalizeObservation(gym.make_vec("D2DUnderlay-v0", CELLS))
features, actions = map(gym.spaces.flatdim, (env.single_observation_space, env.single_action_space))
network = nn.Sequential(
    nn.Linear(features, 128), nn.Tanh(), nn.Linear(128, 128), nn.Tanh(), nn.Linear(128, actions + 1)
)
optimiser = torch.optim.Adam(network.parameters())

seen = env.reset(seed=0)[0]
ended = False
for done in range(0, STEPS, CELLS):
    left = 1 - done / STEPS
    output = network(torch.from_numpy(seen))
    policy = torch.distributions.Normal(output[:, :-1], 0.04 + 0.12 * left)
    value = output[:, -1]
    action = policy.sample()
    seen, reward, _, truncated, _ = env.step(action.numpy())
    if not ended:  # the step after an episode's last only resets
        advantage = torch.from_numpy(reward) - value
        optimiser.param_groups[0]["lr"] = 2e-3 * left
        optimiser.zero_grad()
        (advantage**2 - advantage.detach() * policy.log_prob(action).sum(dim=1)).mean().backward()
        optimiser.step()
    ended = truncated.all()

agent = d2d_gym.through(env, lambda seen: network(torch.from_numpy(seen))[:, :-1])
print(d2d_gym.evaluate({"torch-loop": agent, "dinkelbach": "dinkelbach"}, episodes=min(STEPS // 20, 1000)))
