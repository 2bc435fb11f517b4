"""The parts of benchmark.py that time this checkout against the checkout of a release."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from d2d_gym.leaderboard.tables import ENVS

ROOT = Path(__file__).parents[1]
# The environments of release 0.4.0 that have since been replaced by a new version.
RELEASED_AS = {f"{name}-v1": f"{name}-v0" for name in ("D2DUnderlayTraffic", "D2DVehicles", "D2DAdHoc")}
TIME_STEPS = """
import sys, gymnasium, d2d_gym
sys.path.append(SCRIPTS)
from benchmark_peer import steps_per_s
for line in sys.stdin:
    env = gymnasium.make(line.strip())
    print(max(steps_per_s(env, env.action_space.sample, 0.03) for _ in range(4)), flush=True)
""".replace("SCRIPTS", repr(str(Path(__file__).parent)))
FIRST_CALLS = {
    "step": "env = gymnasium.make('D2DUnderlay-v0'); env.reset(); env.step(env.action_space.sample())",
    "report": "d2d_gym.evaluate(['dinkelbach', 'se', 'random'])",
}


def _seconds(checkout: Path, *words: str, **variables: str) -> float:
    began = time.perf_counter()
    command = [sys.executable, *words]
    subprocess.run(command, cwd=checkout, env=os.environ | variables, check=True, capture_output=True)
    return time.perf_counter() - began


def steps(rounds: int, release: Path | None) -> None:
    """Time each environment alternately in this checkout and in the release."""
    if release is None:
        return
    pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command = [sys.executable, "-W", "ignore", "-c", TIME_STEPS]

    def rate(process: Any, name: str) -> float:
        print(name, file=process.stdin, flush=True)
        return float(process.stdout.readline())

    with (
        subprocess.Popen(command, cwd=ROOT, **pipes) as new,
        subprocess.Popen(command, cwd=release, **pipes) as old,
    ):
        for name in (name for name in ENVS if name != "D2DNewRadio-v0"):  # no release has that one
            ratios = [rate(new, name) / rate(old, RELEASED_AS.get(name, name)) for _ in range(rounds + 1)][1:]
            print(f"{name}, steps per second over those in {release}: {np.median(ratios):.3f}")


def cold_start(rounds: int, release: Path | None) -> None:
    """Time the first step and the first report of a new process, with an empty cache of compiled code."""

    def seconds(checkout: Path, call: str) -> float:
        with tempfile.TemporaryDirectory() as empty:
            return _seconds(checkout, "-c", f"import gymnasium, d2d_gym; {call}", NUMBA_CACHE_DIR=empty)

    checkouts = [ROOT] if release is None else [ROOT, release]
    for name, call in FIRST_CALLS.items():
        new, *old = np.median([[seconds(each, call) for each in checkouts] for _ in range(rounds)], axis=0)
        share = f", which is {new / old[0]:.2f} of the time in {release}" if old else ""
        print(f"The first {name}, with an empty cache: {new:.1f} s{share}")


def large_cell(release: Path | None) -> None:
    """Time one scored episode at 5,000 pairs, here and in the release. It takes minutes."""
    if release is None:
        return
    words = "-m", "d2d_gym", "evaluate", "random", "--episodes", "1", "--set"
    # The small cell only fills the cache of compiled code.
    new, old = ([_seconds(each, *words, f"num_d2d={n}") for n in (1000, 5000)][1] for each in (ROOT, release))
    print(f"evaluate at 5,000 pairs: {new:.0f} s, which is {new / old:.2f} of the time in {release}")
