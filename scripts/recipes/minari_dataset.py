"""Record a baseline with Minari, load the data, recover the env, and clone the baseline. Argument: steps."""

import os
import sys

import gymnasium as gym
import minari
import numpy as np
import torch
from torch import nn

import d2d_gym

STEPS = int(sys.argv[1]) if sys.argv[1:] else 40_000
NAME = "d2d/dinkelbach-v0"
os.environ.setdefault("MINARI_DATASETS_PATH", os.path.abspath("datasets"))
if NAME not in minari.list_local_datasets():
    recorder = minari.DataCollector(gym.make("D2DUnderlay-v0"), record_infos=True)
    teacher = d2d_gym.make_policy("dinkelbach", recorder)
    for episode in range(STEPS // 20):
        seen = recorder.reset(seed=episode)[0]
        truncated = False
        while not truncated:
            seen, _, _, truncated, _ = recorder.step(teacher.predict(seen)[0])
    recorder.create_dataset(NAME, algorithm_name="dinkelbach")

dataset = minari.load_dataset(NAME)
env = dataset.recover_environment()
episodes = list(dataset)
# One example for each UE: its row of the joint observation, and its power on every channel.
rows = torch.tensor(np.concatenate([each.observations[:-1] for each in episodes])).reshape(-1, 19)
by_ue = d2d_gym.parallel_env().encode_powers(np.concatenate([each.infos["powers"][1:] for each in episodes]))
actions = torch.tensor(np.stack([*by_ue.values()], axis=1)).reshape(-1, 3)

torch.manual_seed(0)
network = nn.Sequential(nn.Linear(19, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU(), nn.Linear(128, 3))
optimiser = torch.optim.Adam(network.parameters())
for update in range(STEPS // 2):
    some = torch.randint(len(rows), (256,))
    optimiser.param_groups[0]["lr"] = 3e-3 * (1 - 2 * update / STEPS)
    optimiser.zero_grad()
    nn.functional.l1_loss(network(rows[some]), actions[some]).backward()
    optimiser.step()

clone = d2d_gym.per_ue(lambda seen: network(torch.from_numpy(seen)).clamp(-1, 1))
print(d2d_gym.evaluate({"clone": clone, "dinkelbach": "dinkelbach"}, env, episodes=min(STEPS // 20, 1000)))
