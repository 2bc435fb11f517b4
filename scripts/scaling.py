"""Measure time and peak memory as the cell and the number of episodes grow. Each row is a new process."""

import math
import multiprocessing
import resource
import sys
import time
import tracemalloc
from collections.abc import Callable
from typing import Any

import gymnasium as gym
from benchmark_peer import steps_per_s

import d2d_gym
from d2d_gym.support.markup import markdown


def peak_mb() -> str:
    units_per_mb = 1e6 if sys.platform == "darwin" else 1e6 / 1024
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / units_per_mb:.0f}"


def cell_row(pairs: int, channels: int) -> list[str]:
    env = gym.make("D2DUnderlay-v0", num_d2d=pairs, num_cellular=channels)
    step_s = 1 / max(steps_per_s(env, env.action_space.sample, 0.5) for _ in range(3))
    per_gain_ns = 1e9 * step_s / (channels * (pairs + 1) ** 2)
    return [str(pairs), str(channels), f"{1e6 * step_s:,.0f}", f"{per_gain_ns:.2f}", peak_mb()]


def id_row(env_id: str, settings: dict[str, Any]) -> list[str]:
    env: Any = gym.make(env_id, **settings)
    step_s = 1 / max(steps_per_s(env, env.action_space.sample, 0.5) for _ in range(3))
    tracemalloc.start()
    env.reset()
    for _ in range(3):
        env.step(env.action_space.sample())
    gains = math.prod(env.config.gains_shape)
    size = ", ".join(f"{k}={v}" for k, v in settings.items())
    per_gain = f"{1e9 * step_s / gains:.2f}", f"{tracemalloc.get_traced_memory()[1] / gains:.0f}"
    return [env_id, size or "as it is", f"{gains:,}", f"{1e6 * step_s:,.0f}", *per_gain]


def scoring_row(episodes: int) -> list[str]:
    policies = ["dinkelbach", "random", "nash"]
    d2d_gym.evaluate(policies, episodes=2)
    began = time.perf_counter()
    d2d_gym.evaluate(policies, episodes=episodes)
    return [f"{episodes:,}", f"{time.perf_counter() - began:.1f}", peak_mb()]


def certifying_row(pairs: int, channels: int) -> list[str]:
    config = d2d_gym.CellConfig(num_d2d=pairs, num_cellular=channels)
    gains = d2d_gym.sample_gains(config, 100, seed=0)
    cells = []
    # Beyond four powers most drops use their whole budget, so only one objective is tried.
    for objective in ("sum_ee", "fair", "sum_rate", "network_ee")[: 4 if gains[0, :, 0].size <= 4 else 1]:
        best = d2d_gym.baselines.solve_optimum(config, gains, objective, certify=True)
        cells.append(f"{best.certified.mean():.0%}")
        if objective == "sum_ee":
            local = d2d_gym.baselines.solve_optimum(config, gains).value
            gaps = [f"{(best.upper_bound / best.value - 1).mean():.1%}", f"{(local / best.value).mean():.4f}"]
    return [str(pairs), str(channels), str(channels * (pairs + 1)), *(cells + ["-"] * 3)[:4], *gaps]


def show(header: list[str], row: Callable[..., list[str]], cases: list[Any]) -> None:
    with multiprocessing.get_context("spawn").Pool(
        1, d2d_gym.set_num_threads, [d2d_gym.get_num_threads()], 1
    ) as pool:
        print(markdown([header, *pool.starmap(row, cases, chunksize=1)]), end="\n\n", flush=True)


if __name__ == "__main__":
    if sys.argv[1:] == ["certify"]:
        titles = [
            "N",
            "K",
            "powers",
            "sum_ee",
            "fair",
            "sum_rate",
            "network_ee",
            "mean gap",
            "local / certified",
        ]
        show(titles, certifying_row, [(1, 1), (2, 1), (3, 1), (1, 2), (2, 2), (2, 3), (5, 3)])
    else:
        sizes = [(pairs, channels) for channels in (3, 30) for pairs in (5, 50, 500)]
        show(["N", "K", "step (us)", "per gain (ns)", "peak (MB)"], cell_row, sizes)
        larger = {
            "D2DUnderlayMultiCell-v0": {"num_sites": 91, "num_d2d": 455},
            "HexDownlink-v0": {"num_sites": 200, "num_d2d": 400},
            "D2DVehicles-v1": {"num_d2d": 40, "num_cellular": 40},
            "D2DUnderlayHarvest-v0": {"num_d2d": 50},
            "D2DLongRun-v0": {"num_d2d": 120},
        }
        cases = [(name, settings) for name in larger for settings in ({}, larger[name])]
        cases += [
            ("D2DUnderlayHarvest-v0", {"episode_length": 2000}),
            ("D2DLongRun-v0", {"episode_length": 1000}),
        ]
        show(["id", "settings", "gains", "step (us)", "ns per gain", "bytes per gain"], id_row, cases)
        show(["episodes", "seconds", "peak (MB)"], scoring_row, [(1000,), (10_000,), (100_000,)])
