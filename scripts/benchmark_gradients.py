"""Time `differentiable.score` against the formula that a user would write in torch. benchmark.py runs it."""

from collections.abc import Callable
from functools import partial
from timeit import timeit
from typing import Any

import gymnasium as gym
import numpy as np

import d2d_gym

DROPS = 1024


def link_rates(config: d2d_gym.CellConfig, gains: Any, powers_w: Any) -> Any:
    received_w = powers_w[..., None] * gains
    signal_w = received_w.diagonal(dim1=-2, dim2=-1)
    return (1 + signal_w / (received_w.sum(-2) - signal_w + config.noise_power_w)).log2()


def plain_sum_rate(config: d2d_gym.CellConfig, gains: Any, powers_w: Any) -> Any:
    return link_rates(config, gains, powers_w).sum((1, 2))


def plain_score(config: d2d_gym.CellConfig, gains: Any, powers_w: Any) -> Any:
    """Return the score of the default environment."""
    import torch

    def per_ue(per_link: Any) -> Any:
        return torch.cat([per_link[..., :-1].sum(1), per_link[..., -1]], dim=1)

    rate = per_ue(link_rates(config, gains, powers_w))
    devices = torch.tensor([2] * config.num_d2d + [1] * config.num_cellular)
    ee = rate / (per_ue(powers_w) / config.pa_efficiency + devices * config.circuit_power_w)
    reached = rate / torch.tensor(config.min_rates, dtype=rate.dtype)
    return torch.where(reached >= 0.999, ee, -300 * (2 - reached)).sum(1)


def against_plain_torch(rounds: int) -> None:
    import torch

    def seconds(score: Callable[..., Any], gains: Any, powers_w: Any) -> float:
        return timeit(lambda: score(gains, powers_w).sum().backward(), number=30)

    alone = {"num_d2d": 10, "num_cellular": 0, "num_channels": 1, "min_rate_d2d": 0, "objective": "sum_rate"}
    cells: dict[str, Any] = {
        "the default environment": ({}, plain_score),
        "10 pairs' sum rate": (alone, plain_sum_rate),
    }
    torch.set_num_threads(1)
    for name, (settings, formula) in cells.items():
        env: Any = gym.make("D2DUnderlay-v0", **settings)
        config = env.unwrapped.config
        gains = torch.tensor(d2d_gym.sample_gains(env, DROPS)).float()
        powers_w = (0.05 * torch.rand(DROPS, *config.powers_shape)).requires_grad_()
        both = partial(d2d_gym.differentiable.score, env), partial(formula, config)
        torch.testing.assert_close(
            *(score(gains.double(), powers_w.double()) for score in both), rtol=1e-4, atol=0.01
        )
        times = np.array([[seconds(score, gains, powers_w) for score in both] for _ in range(rounds + 1)][1:])
        low, median, high = np.quantile(times[:, 0] / times[:, 1], [0.25, 0.5, 0.75])
        print(f"Forward and backward, {name}, over plain torch: {median:.2f} ({low:.2f} to {high:.2f})")
