"""MAPPO in TorchRL: one actor for all UEs, and a critic that sees the whole cell. Argument: cell steps."""

import sys

import numpy as np
import torch
from tensordict.nn import TensorDictModule
from torchrl.envs import PettingZooWrapper
from torchrl.envs.utils import ExplorationType, MarlGroupMapType, set_exploration_type
from torchrl.modules import IndependentNormal, MultiAgentMLP, ProbabilisticActor
from torchrl.objectives import ClipPPOLoss

import d2d_gym

STEPS = int(sys.argv[1]) if sys.argv[1:] else 60_000
BATCH = 400
torch.manual_seed(0)
cell = d2d_gym.parallel_env(reward="harm")
env = PettingZooWrapper(cell, group_map=MarlGroupMapType.ALL_IN_ONE_GROUP, categorical_actions=False, seed=0)
ues, features = env.observation_spec["agents", "observation"].shape
SEEN, ACTION, VALUE = (("agents", key) for key in ("observation", "action", "value"))


def network(outputs: int, centralised: bool) -> MultiAgentMLP:
    return MultiAgentMLP(
        features, outputs, ues, centralized=centralised, share_params=True, depth=2, num_cells=64
    )


mean = network(3, centralised=False)
spread = torch.tensor(0.2)
body = TensorDictModule(mean, [SEEN], [("agents", "loc")])
actor = ProbabilisticActor(
    body, [("agents", "loc")], [ACTION], distribution_class=IndependentNormal,
    distribution_kwargs={"scale": spread}, return_log_prob=True,
)  # fmt: skip
critic = TensorDictModule(network(1, centralised=True), [SEEN], [VALUE])
loss = ClipPPOLoss(actor, critic, entropy_bonus=False)
loss.set_keys(reward=env.reward_key, action=ACTION, value=VALUE)
optimiser = torch.optim.Adam(loss.parameters())

for done in range(0, STEPS, BATCH):
    left = 1 - done / STEPS
    optimiser.param_groups[0]["lr"] = 3e-3 * left
    spread.fill_(0.03 + 0.17 * left)
    with torch.no_grad(), set_exploration_type(ExplorationType.RANDOM):
        batch = critic(env.rollout(BATCH, actor, break_when_any_done=False))
    # A reward follows from the present move alone, so gamma is 0.
    batch["value_target"] = batch["next", "agents", "reward"]
    batch["advantage"] = batch["value_target"] - batch[VALUE]
    for _ in range(4):
        for some in torch.randperm(BATCH).chunk(4):
            losses = loss(batch[some])
            optimiser.zero_grad()
            (losses["loss_objective"] + losses["loss_critic"]).backward()
            optimiser.step()

policy = d2d_gym.per_agent(
    lambda seen: dict(zip(seen, mean(torch.tensor(np.stack([*seen.values()]))), strict=True))
)
print(d2d_gym.evaluate({"mappo": policy, "dinkelbach": "dinkelbach"}, episodes=min(STEPS // 20, 1000)))
