"""IGCNet, after Shen et al., "A Graph Neural Network Approach for Scalable Wireless Power Control",
arXiv:1907.08487. Their code is at yshenaw/Globecom2019, and none of it is used here.

python -m scripts.published.igcnet
"""

import argparse
import itertools
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from d2d_gym import differentiable

from . import common

LAYERS = 5
WIDTH = 16


class Layer(nn.Module):
    """One round of messages between the links. All edges share one MLP, and all links another."""

    def __init__(self) -> None:
        super().__init__()
        self.of_edge = nn.Linear(2, WIDTH, bias=False)
        self.of_sender = nn.Linear(WIDTH + 1, WIDTH)
        self.update = nn.Sequential(
            nn.Linear(3 * WIDTH + 1, 2 * WIDTH), nn.BatchNorm1d(2 * WIDTH), nn.ReLU(),
            nn.Linear(2 * WIDTH, WIDTH),
        )  # fmt: skip

    def forward(self, edges: Tensor, own: Tensor, states: Tensor) -> Tensor:
        """Return the links' next states (B, L, WIDTH), for `edges` (B, L, L, 2) and `own` (B, L, 1)."""
        links = torch.cat([own, states], -1)
        to_itself = torch.eye(own.shape[1])[..., None]
        messages = (self.of_edge(edges) + self.of_sender(links)[:, :, None] - 1e3 * to_itself).relu()
        heard = torch.cat([links, messages.max(1).values, messages.sum(1)], -1)
        return states + self.update(heard.flatten(0, 1)).reshape(states.shape)


class Network(nn.Module):
    """Its weights fit any number of links. Once it is trained, each power is rounded to on or off."""

    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.ModuleList(Layer() for _ in range(LAYERS))
        self.power = nn.Linear(WIDTH, 1)

    def forward(self, gains: Tensor) -> Tensor:
        amplitudes = gains[:, 0].sqrt()
        edges = torch.stack([amplitudes, amplitudes.mT], -1)
        own = amplitudes.diagonal(dim1=1, dim2=2)[..., None]
        states = own.new_zeros(*own.shape[:2], WIDTH)
        for layer in self.layers:
            states = layer(edges, own, states)
        powers_w = self.power(states).mT.sigmoid()
        return powers_w if self.training else powers_w.round()


def train(env: Any, flags: argparse.Namespace) -> nn.Module:
    network = Network()
    gains = common.gains_of(env, common.DRAWN, flags.seed)
    drops_seen = itertools.count(0, flags.batch)

    def loss(gains: Tensor) -> Tensor:
        # A link that is firmly on or off has no gradient left. So we reward doubt, less and less.
        bonus = flags.entropy * max(1 - next(drops_seen) / (0.9 * flags.drops), 0)
        powers_w = network(gains)
        entropy = torch.distributions.Bernoulli(powers_w).entropy().sum(-1).mean()
        return -differentiable.score(env, gains, powers_w).mean() - bonus * entropy

    common.fit(network, loss, gains, flags, flags.drops)
    return network


def load(path: Path) -> Any:
    return common.policy_of(lambda links: Network(), path)


if __name__ == "__main__":
    common.main("igcnet", train, links=20, drops=400_000, batch=32, learning_rate=5e-3, entropy=0.2)
