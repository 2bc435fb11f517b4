"""Unfolded WMMSE, after Chowdhury et al., "Unfolding WMMSE Using Graph Neural Networks for Efficient Power
Allocation", arXiv:2009.10812. Their code is at ArCho48/Unrolled-WMMSE, and none of it is used here.

python -m scripts.published.uwmmse
"""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from . import common

ROUNDS = 4
WIDTH = 16


class Gcn(nn.Module):
    """A graph network of two layers, which gives each link a number from 0 to 1."""

    def __init__(self) -> None:
        super().__init__()
        self.first = nn.Linear(3, WIDTH)
        self.second = nn.Linear(3 * WIDTH, 1)

    def forward(self, amplitudes: Tensor) -> Tensor:
        own = amplitudes.diagonal(dim1=-2, dim2=-1)[..., None]
        cross = amplitudes / amplitudes.shape[-1]

        def spread(features: Tensor) -> Tensor:
            return torch.cat([own * features, cross @ features, cross.mT @ features], -1)

        hidden = self.first(spread(torch.ones_like(own))).relu()
        return self.second(spread(hidden))[..., 0].sigmoid()


class Network(nn.Module):
    """Rounds of WMMSE from full power, in which each link's weight w becomes a w + b."""

    def __init__(self) -> None:
        super().__init__()
        self.a = nn.ModuleList(Gcn() for _ in range(ROUNDS))
        self.b = nn.ModuleList(Gcn() for _ in range(ROUNDS))

    def forward(self, gains: Tensor) -> Tensor:
        amplitudes = gains.sqrt()
        own = amplitudes.diagonal(dim1=-2, dim2=-1)
        v = torch.ones_like(own)  # the square roots of the powers
        for a, b in zip(self.a, self.b, strict=True):
            u = own * v / (1 + (gains * v[..., None] ** 2).sum(-2))  # the MMSE receivers
            w = a(amplitudes) / (1 - u * own * v) + b(amplitudes)
            v = (own * u * w / ((gains * (u**2 * w)[..., None, :]).sum(-1) + 1e-12)).clamp(max=1)
        return v**2


def train(env: Any, flags: argparse.Namespace) -> nn.Module:
    network = Network()
    gains = common.gains_of(env, common.DRAWN, flags.seed)
    common.fit(network, partial(common.minus_sum_rate, env, network), gains, flags, flags.drops)
    return network


def load(path: Path) -> Any:
    return common.policy_of(lambda links: Network(), path)


if __name__ == "__main__":
    common.main("uwmmse", train, drops=400_000, batch=128, learning_rate=2e-2)
