"""A local rule for D2DVehicles-v1: a link sends when a step carries enough bits for its load.

d2d-gym evaluate scripts.rivals.load_threshold:policy --env D2DVehicles-v1
python scripts/rivals/load_threshold.py     tunes the settings by CMA-ES on training drops, and prints them

A link's load is the share of its steps left that it would need at its usual rate. The lighter the load, the
more bits a step must carry to be worth the harm that it does.
"""

import gymnasium as gym
import numpy as np
from cmaes import CMA
from scipy.special import expit

import d2d_gym

BANDS = 4
STEPS = 100
LEVELS_DB = np.array([-18, -8, 0])
LOADS = np.array([0.1, 0.17, 0.27, 0.4, 0.6, 0.85, 1.2, 2, 4])
# In the order in which `Rule` unpacks them.
TUNED = [-0.41, 1.84, 0.47, 1.6, 0.31, 2.86, 1.03, 0.14, 0.06, -0.8, -1.36, -3.69, -8.97, -1.16]


def rate_of(sinr_db: np.ndarray) -> np.ndarray:
    return np.log2(1 + 10 ** (sinr_db / 10))


class Rule:
    """The rule, for `per_ue`. Its state is each link's smoothed interference and its usual SINR, in dB."""

    def __init__(self, settings: np.ndarray) -> None:
        self.interference_step = expit(settings[0])
        self.spare_steps = np.exp(settings[1])
        self.level_costs = np.append(expit(settings[2:4]), 1)
        self.exponent = settings[4] / 2
        self.log_costs = settings[5:]

    def __call__(
        self, rows: np.ndarray, state: np.ndarray | None, episode_start: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        rows = rows.astype(float)
        snr_db = 20 * rows[:, BANDS : 2 * BANDS] + 30
        heard_db = 20 * rows[:, 2 * BANDS : 3 * BANDS]
        backlog, steps_left = 4 ** rows[:, 5 * BANDS + 4 : 5 * BANDS + 6].T - 1

        now = np.column_stack([heard_db, (snr_db - heard_db).max(axis=1)])
        state = now if state is None else np.where(episode_start[:, None], now, state)
        interference_db = state[:, :-1] + self.interference_step * (heard_db - state[:, :-1])
        band = (snr_db - interference_db).argmax(axis=1)
        sinr_db = (snr_db - interference_db).max(axis=1)
        usual_db = state[:, -1] + (sinr_db - state[:, -1]) / (STEPS + 1 - steps_left)

        typical_rate = rate_of(usual_db) + 1e-6
        load = (backlog / typical_rate + self.spare_steps) / np.maximum(steps_left, 1)
        cost = typical_rate**self.exponent * np.exp(np.interp(np.log(load), np.log(LOADS), self.log_costs))
        carried = np.minimum(rate_of(sinr_db[:, None] + LEVELS_DB), backlog[:, None])
        worth = carried - cost[:, None] * self.level_costs
        actions = np.where(worth.max(axis=1) > 0, 1 + len(LEVELS_DB) * band + worth.argmax(axis=1), 0)
        return actions, np.column_stack([interference_db, usual_db])


def mean_return(rule: Rule, envs: gym.vector.VectorEnv, seed: int) -> float:
    observations, _ = envs.reset(seed=seed)
    starts = np.zeros(envs.num_envs * BANDS, bool)
    state = None
    total = 0.0
    truncated = np.zeros(1, bool)
    while not truncated.any():
        actions, state = rule(observations.reshape(len(starts), -1), state, starts)
        observations, rewards, _, truncated, _ = envs.step(actions.reshape(envs.num_envs, -1))
        total += rewards.mean()
    return total


def tune(generations: int = 100, drops: int = 768) -> np.ndarray:
    """Return the mean of CMA-ES. All candidates of one generation run on the same new drops."""
    envs = gym.make_vec("D2DVehicles-v1", num_envs=drops)
    search = CMA(np.array([2, 2, -0.5, 0.5, 1, 2, 1.3, 0.7, 0.1, -1, -2.5, -4, -4, -2]), 0.3, seed=0)
    for generation in range(generations):
        asked = [search.ask() for _ in range(search.population_size)]
        search.tell([(each, -mean_return(Rule(each), envs, generation * drops)) for each in asked])
    return search.mean


policy = d2d_gym.per_ue(Rule(np.array(TUNED)))

if __name__ == "__main__":
    print(tune().round(2).tolist())
