"""A whole study: a heuristic and a learner of our own against the baselines, with a paper's figures.

python scripts/study.py [DIRECTORY]
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np

import d2d_gym
from d2d_gym.agents import Curves

ENV, UES, CHANNELS, EPISODES, ROUNDS, TRIES = "D2DUnderlay-v0", 8, 3, 300, 150, 16
out = Path(sys.argv[1] if sys.argv[1:] else "study")


def inversion(gains: np.ndarray, config: d2d_gym.CellConfig) -> np.ndarray:
    """Aim at an SNR of 20 dB on each link, with at most an even share of the power limit."""
    direct_gain = gains.diagonal(axis1=1, axis2=2)
    return np.minimum(100 * config.noise_power_w / direct_gain, config.max_powers_w.min() / CHANNELS)


def act(weights: np.ndarray, obs: np.ndarray) -> np.ndarray:
    """Return a power for each channel. `weights` (..., 2, 4) holds four weights for each role."""
    gain, noise_rise = obs[..., CHANNELS : 2 * CHANNELS], obs[..., 2 * CHANNELS : 3 * CHANNELS]
    inputs = np.stack([np.ones_like(gain), gain, noise_rise, gain - gain.max(-1, keepdims=True)], axis=-1)
    by_ue = np.where(obs[..., 5 * CHANNELS, None] > 0, weights[..., 1, :], weights[..., 0, :])
    return np.clip((inputs * by_ue[..., None, :]).sum(-1), -1, 1)


def learn(seed: int, curves: Curves) -> Any:
    """Train with an evolution strategy. All candidate weights run on the same 64 drops."""
    rng, weights = np.random.default_rng(seed), np.zeros((2, 4))
    env: Any = d2d_gym.agents.SharedPolicyVecEnv(64, scenario=ENV, episode_length=4)
    for done in range(ROUNDS + 1):
        policy = d2d_gym.per_ue(lambda obs, weights=weights: act(weights, obs))
        if done % 10 == 0:
            curves.log(done * TRIES * 64 * 4 * UES, policy, name=f"seed {seed}")
        noise, returns = rng.normal(size=(TRIES, *weights.shape)), np.zeros(TRIES)
        for trial in range(TRIES):
            env.seed(1000 * seed + done)
            obs = env.reset()
            for _ in range(4):
                obs, rewards, _, _ = env.step(act(weights + 0.05 * noise[trial], obs))
                returns[trial] += rewards.mean()
        weights = weights + 0.03 * np.tensordot(returns.argsort().argsort() / (TRIES - 1) - 0.5, noise, 1) / 4
    return policy


curves = Curves(out / "tensorboard", ENV)
policies = {
    "learner": [learn(seed, curves) for seed in range(3)],
    "inversion": d2d_gym.from_gains(inversion),
    "price-local": "price-local",
    "dinkelbach": "dinkelbach",
}
curves.plot("score", out / "learning_curve.pdf")

report = d2d_gym.evaluate(policies, ENV, episodes=EPISODES)
report.to_latex(out / "table.tex", ["score", "missed", "d2d_ee", "cellular_ee"])
report.plot_cdf("ee", "d2d", out / "cdf.pdf")
print(report)

grids: dict[str, list[Any]] = {
    "num_d2d": [3, 5, 10, 20],
    "max_power_d2d_w": ["5 dBm", "14 dBm", "23 dBm", "33 dBm"],
    "min_rate_d2d": [0.5, 1, 2, 3],
    "max_d2d_distance_m": [10, 25, 50, 80],
}
for key, values in grids.items():
    result = d2d_gym.sweep(policies, ENV, {key: values}, episodes=EPISODES)
    result.plot("score", out / f"{key}.pdf")
    result.to_csv(out / f"{key}.csv")
