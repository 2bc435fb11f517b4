import subprocess
import sys
import time
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]
IDS = ["D2DUnderlay-v0", "D2DUnderlayDense-v0", "D2DUnderlayFading-v0", "D2DUrban-v0"]
SOLO = "D2DUnderlaySolo-v0"
TINY = {"steps": 5120, "hyperparameters": {"parallel_ues": 64}}
COMMAND = [sys.executable, "-m", "d2d_gym"]


def paper_model(config, gains, powers):
    """Rate and EE of one drop, by the paper's equations and nothing from the package."""
    n, channels = config.num_d2d, config.num_cellular
    rate, sent = np.zeros(n + channels), np.zeros(n + channels)
    for k in range(channels):
        for r in range(n + 1):
            others = sum(powers[k, t] * gains[k, t, r] for t in range(n + 1) if t != r)
            ue = r if r < n else n + k
            rate[ue] += np.log1p(powers[k, r] * gains[k, r, r] / (others + config.noise_power_w)) / np.log(2)
            sent[ue] += powers[k, r]
    circuits = np.array([2] * n + [1] * channels) * config.circuit_power_w
    return rate, rate / (sent / config.pa_efficiency + circuits)


def welfare(objective, result):
    return {
        "sum_ee": result.ee.sum(axis=-1),
        "fair": np.log(np.maximum(result.ee, 1e-12)).sum(axis=-1),
        "sum_rate": result.rate.sum(axis=-1),
        "global_ee": result.rate.sum(axis=-1) / np.maximum(result.consumed_power_w.sum(axis=-1), 1e-300),
    }[objective]


def sent_w(powers):
    return np.concatenate([powers[..., :-1].sum(axis=-2), powers[..., -1]], axis=-1)


def random_powers(config, count, seed=0):
    return 10 ** np.random.default_rng(seed).uniform(-5, -1.5, (count, *config.powers_shape))


def python(code, **options):
    """Run code in a new interpreter, and return what it printed."""
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, timeout=400, **options
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def wait_until(condition, process):
    deadline = time.monotonic() + 240
    while not condition():
        assert process.poll() is None, "the process ended early"
        assert time.monotonic() < deadline
        time.sleep(0.01)


def arrays_of(path):
    with np.load(path, allow_pickle=False) as file:
        return {name: file[name] for name in file.files if name not in ("json", "sha256")}


def without_timing(score):
    return {name: value for name, value in score.items() if name != "decision_time_s"}
