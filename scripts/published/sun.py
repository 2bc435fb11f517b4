"""An MLP that imitates WMMSE, after Sun et al., "Learning to Optimize: Training Deep Neural Networks for
Wireless Resource Management". Their code is at Haoran-S/TSP-DNN, and none of it is used here.

python -m scripts.published.sun
"""

import argparse
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

import d2d_gym

from . import common

_MEAN_AMPLITUDE = 0.9


class Network(nn.Module):
    """Reads the amplitudes. Once it is trained, each power is rounded to on or off."""

    def __init__(self, links: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Linear(links**2, 200), nn.ReLU(),
            nn.Linear(200, 80), nn.ReLU(),
            nn.Linear(80, 80), nn.ReLU(),
            nn.Linear(80, links),
        )  # fmt: skip

    def forward(self, gains: Tensor) -> Tensor:
        powers_w = self.layers(gains.sqrt().flatten(-2) - _MEAN_AMPLITUDE).sigmoid()
        return powers_w if self.training else powers_w.round()


def train(env: Any, flags: argparse.Namespace) -> nn.Module:
    gains = common.gains_of(env, flags.labelled, flags.seed)
    labels_w = torch.tensor(d2d_gym.solve("wmmse", env, gains), dtype=torch.float32)
    network = Network(flags.links)

    def loss(gains: Tensor, labels_w: Tensor) -> Tensor:
        return nn.functional.mse_loss(network(gains), labels_w)

    common.fit(network, loss, gains, flags, flags.drops, labels_w)
    return network


def load(path: Path) -> Any:
    return common.policy_of(Network, path)


if __name__ == "__main__":
    common.main("sun", train, labelled=400_000, drops=10_000_000, batch=512, learning_rate=3e-3)
