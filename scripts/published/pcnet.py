"""An ensemble of PCNets, after Liang et al., "Towards Optimal Power Control via Ensembling Deep Neural
Networks". Their code is at ShenGroup/PCNet-ePCNet, and none of it is used here.

python -m scripts.published.pcnet
"""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from d2d_gym import differentiable

from . import common

MEMBERS = 10


class PcNet(nn.Module):
    """An MLP on the amplitudes, with batch normalisation."""

    def __init__(self, links: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Linear(links**2, 200), nn.BatchNorm1d(200), nn.ReLU(),
            nn.Linear(200, 100), nn.BatchNorm1d(100), nn.ReLU(),
            nn.Linear(100, links), nn.Sigmoid(),
        )  # fmt: skip

    def forward(self, gains: Tensor) -> Tensor:
        return self.layers(gains.sqrt().flatten(1))[:, None]


class Ensemble(nn.Module):
    """Each member proposes powers, rounded to on or off. A drop gets those with the highest sum rate."""

    def __init__(self, links: int) -> None:
        super().__init__()
        self.members = nn.ModuleList(PcNet(links) for _ in range(MEMBERS))
        self.env = common.make(links)

    def forward(self, gains: Tensor) -> Tensor:
        proposed_w = torch.stack([member(gains).round() for member in self.members])
        best = differentiable.score(self.env, gains, proposed_w).argmax(0)
        return proposed_w[best, torch.arange(len(gains))]


def train(env: Any, flags: argparse.Namespace) -> nn.Module:
    gains = common.gains_of(env, common.DRAWN, flags.seed)
    ensemble = Ensemble(flags.links)
    for member in ensemble.members:
        common.fit(member, partial(common.minus_sum_rate, env, member), gains, flags, flags.drops // MEMBERS)
    return ensemble


def load(path: Path) -> Any:
    return common.policy_of(Ensemble, path)


if __name__ == "__main__":
    common.main("pcnet", train, drops=12_000_000, batch=512, learning_rate=1e-2)
