"""What the published learners share: their flags, their training loop, their files and their policy.

A network maps power gains (..., 1, L, L) to powers (..., 1, L). The power limit and the noise are both 1 W.
"""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor, nn

import d2d_gym
from d2d_gym import differentiable

ID = "GaussianIC-v0"
# The drops that a learner without labels draws, and passes through again and again.
DRAWN = 100_000
POINTS = 5
# The env cannot send less than this, other than nothing.
QUIETEST_W = 1e-6


def make(links: int) -> Any:
    return gym.make(ID, num_d2d=links)


def gains_of(env: Any, count: int, seed: int) -> Tensor:
    return torch.tensor(d2d_gym.sample_gains(env, count, seed), dtype=torch.float32)


def minus_sum_rate(env: Any, network: nn.Module, gains: Tensor) -> Tensor:
    return -differentiable.score(env, gains, network(gains)).mean()


def fit(
    network: nn.Module,
    loss: Callable[..., Tensor],
    gains: Tensor,
    flags: argparse.Namespace,
    drops: int,
    labels_w: Tensor | None = None,
) -> None:
    """Minimise `loss(gains)`, or `loss(gains, labels_w)`, with Adam on batches that add up to `drops`."""
    updates = max(drops // flags.batch, 50)
    optimiser = torch.optim.Adam(network.parameters(), fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, flags.learning_rate, updates, pct_start=0.05)
    for update in range(1, updates + 1):
        chosen = torch.randint(len(gains), (flags.batch,))
        # Renumbered links give another drop that is just as likely, with the same labels.
        order = torch.randperm(gains.shape[-1])
        batch = [gains[chosen][..., order, :][..., order]]
        batch += [] if labels_w is None else [labels_w[chosen][..., order]]
        value = loss(*batch)
        optimiser.zero_grad()
        value.backward()
        optimiser.step()
        schedule.step()
        if update % (updates // POINTS) == 0:
            print(f"{update * flags.batch:,} drops: loss {value.item():.4g}", flush=True)


def policy_of(network_for: Callable[[int], nn.Module], path: Path) -> Any:
    """Return the policy in a file of weights. `network_for` makes a network for a number of links."""
    arrays = dict(np.load(path))
    network = network_for(int(arrays.pop("links"))).double().eval()
    network.load_state_dict({name: torch.tensor(array) for name, array in arrays.items()})

    @torch.no_grad()
    def decide(gains: np.ndarray, config: d2d_gym.CellConfig) -> np.ndarray:
        powers_w = network(torch.tensor(gains)[None])[0].numpy()
        return np.where(powers_w < QUIETEST_W, 0, powers_w)

    return d2d_gym.from_gains(decide)


def main(name: str, train: Callable[[Any, argparse.Namespace], nn.Module], **own: Any) -> None:
    """Train each seed, and score them together. Each of `own` is a flag's default."""
    parser = argparse.ArgumentParser(description=sys.modules[train.__module__].__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--episodes", type=int, default=1000, help="to score on")
    parser.add_argument("--out", type=Path, default=f"runs/{name}", help="for OUT/SEED.npz and OUT.json")
    for flag, value in ({"links": 10} | own).items():
        parser.add_argument(
            f"--{flag.replace('_', '-')}", type=type(value), default=value, help="default: %(default)s"
        )
    flags = parser.parse_args()
    result = flags.out.with_name(f"{flags.out.name}.json")
    if flags.out.exists() or result.exists():
        parser.error(f"{flags.out} or {result} exists; give another --out.")
    torch.set_num_threads(1)
    try:
        env = make(flags.links)
        files = [flags.out / f"{seed}.npz" for seed in flags.seeds]
        for seed, path in zip(flags.seeds, files, strict=True):
            flags.seed = seed
            torch.manual_seed(seed)
            weights = {key: value.half().numpy() for key, value in train(env, flags).state_dict().items()}
            flags.out.mkdir(parents=True, exist_ok=True)
            np.savez(path, links=flags.links, **weights)
        report = d2d_gym.evaluate(
            {name: [f"scripts.published.{name}:load:{path}" for path in files]}, env, episodes=flags.episodes,
            methods={name: "model-based"}, train_steps={name: flags.drops * flags.links},
        )  # fmt: skip
    except d2d_gym.InputError as error:
        parser.error(str(error))
    report.to_json(result)
    print(report)
