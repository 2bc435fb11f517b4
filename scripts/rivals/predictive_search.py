"""A central search on a prediction of the present gains, for ids whose gains are known one step late.

d2d-gym evaluate scripts.rivals.predictive_search:downlink --env HexDownlink-v0 --episodes 40
d2d-gym evaluate scripts.rivals.predictive_search:fading --env D2DUnderlayFading-v0

It draws samples of the present gains. Then one transmitter after another picks one of its links and a level,
for the best mean score over those samples. Nothing is tuned.
"""

from collections.abc import Callable, Sequence

import numpy as np

import d2d_gym

SAMPLES = 24
SWEEPS = 2
# The share of a gain that is taken to be new in a step, until its changes have been seen.
FIRST_GUESS = 0.2
MISS_PRICE = 300
MAX_SINR = 1000


def sum_rate(gains: np.ndarray, powers_w: np.ndarray, config: d2d_gym.CellConfig) -> np.ndarray:
    """Return the sum rates of one channel. For 40 links, this is much faster than `measure`."""
    received_w = powers_w[:, 0] @ gains[:, 0]
    signal_w = powers_w[:, 0] * gains.diagonal(axis1=2, axis2=3)
    sinr = signal_w / (received_w - signal_w + config.noise_power_w)
    return np.log2(1 + np.minimum(sinr, MAX_SINR)).sum(axis=-1)


def sum_ee(gains: np.ndarray, powers_w: np.ndarray, config: d2d_gym.CellConfig) -> np.ndarray:
    result = d2d_gym.measure(config, gains[:, None], powers_w)
    needed = np.repeat([config.min_rate_d2d, config.min_rate_cellular], [config.num_d2d, config.num_cellular])
    return np.where(result.qos_met, result.ee, -MISS_PRICE * (2 - result.rate / needed)).sum(axis=-1)


def transmitters(gains: np.ndarray) -> list[np.ndarray]:
    """Return masks (K, L): one for each transmitter's links on each channel."""
    # The links of one site have the same row of gains.
    _, site = np.unique(gains[0], axis=0, return_inverse=True)
    return [np.outer(on, site == number) for on in np.eye(len(gains), dtype=bool) for number in set(site)]


def choices(links: np.ndarray, levels_w: np.ndarray) -> np.ndarray:
    """Return the powers for silence, and for each level on one of those links, shape (choices, K, L)."""
    alone = np.eye(links.size)[links.ravel()].reshape(-1, *links.shape)
    return np.concatenate([0 * alone[:1], *(level_w * alone for level_w in levels_w)])


class PredictiveSearch:
    """The rule, for `from_gains`.

    Args:
        score: from gains (samples, K, L, L), powers (choices, K, L) and the cell, to (samples, choices).
        levels_db: relative to a channel's share of the power limit.
    """

    def __init__(self, score: Callable[..., np.ndarray], levels_db: Sequence[float]) -> None:
        self.score = score
        self.levels = 10 ** (np.array(levels_db) / 10)
        self.reset()

    def reset(self) -> None:
        self.rng = np.random.default_rng(0)
        self.steps = 0

    def start(self, late: np.ndarray, config: d2d_gym.CellConfig) -> None:
        levels_w = self.levels * config.max_power_d2d_w / config.num_channels
        self.menus = [(links, choices(links, levels_w)) for links in transmitters(late)]
        self.powers_w = np.zeros(late.shape[:2])
        self.mean = late.copy()
        self.last = late.copy()
        self.squared_changes = np.zeros(late.shape)

    def sample(self, late: np.ndarray) -> np.ndarray:
        """Return samples of the present gains, shape (SAMPLES, K, L, L), for Gauss-Markov fading."""
        self.steps += 1
        self.mean += (late - self.mean) / self.steps
        self.squared_changes += (np.sqrt(late) - np.sqrt(self.last)) ** 2
        self.last = late.copy()
        # An amplitude's change has half the variance of the part that is new. A user has one speed.
        seen = 2 * (self.squared_changes / self.mean).mean(axis=(0, 1))
        new = np.minimum((FIRST_GUESS + seen) / self.steps, 1)
        along, across = self.rng.normal(size=(2, SAMPLES, *late.shape)) * np.sqrt(new * self.mean / 2)
        return (np.sqrt((1 - new) * late) + along) ** 2 + across**2

    def __call__(self, late: np.ndarray, config: d2d_gym.CellConfig) -> np.ndarray:
        if not self.steps:
            self.start(late, config)
        samples = self.sample(late)
        for own, menu in SWEEPS * self.menus:
            trials_w = np.where(own, menu, self.powers_w)
            self.powers_w = trials_w[self.score(samples, trials_w, config).mean(axis=0).argmax()]
        return self.powers_w


downlink = d2d_gym.from_gains(PredictiveSearch(sum_rate, [0, -6, -12, -18, -24, -30]))
fading = d2d_gym.from_gains(PredictiveSearch(sum_ee, [0, -6, -11, -14, -17, -20, -23, -26, -30, -35]))
