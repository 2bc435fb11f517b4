"""A central search on a prediction of the current gains, for CSI that is delayed by one step.

d2d-gym evaluate scripts.rivals.predictive_search:downlink --env HexDownlink-v0 --episodes 40
d2d-gym evaluate scripts.rivals.predictive_search:fading --env D2DUnderlayFading-v0

It draws samples of the present gains. Then one transmitter after another picks one of its links and a level,
for the best mean score over those samples.
"""

from collections.abc import Callable

import numpy as np

import d2d_gym
from d2d_gym import CellConfig

SWEEPS = 2
# The share of a gain that is taken to be new in a step, until its changes have been seen.
FIRST_GUESS = 0.2
MISS_PRICE = 300


def rates(gains: np.ndarray, powers_w: np.ndarray, config: CellConfig) -> np.ndarray:
    """Return one channel's rates (samples, choices, L), for gains (samples, L, L) and powers (choices, L)."""
    signal_w = powers_w * gains.diagonal(axis1=1, axis2=2)[:, None]
    sinr = signal_w / (powers_w @ gains - signal_w + config.noise_power_w)
    return np.log2(1 + np.minimum(sinr, 10 ** ((config.max_sinr_db or np.inf) / 10)))


def by_rate(rate: np.ndarray, sent_w: np.ndarray, config: CellConfig) -> np.ndarray:
    return rate


def by_ee(rate: np.ndarray, sent_w: np.ndarray, config: CellConfig) -> np.ndarray:
    """Return the score's terms for the pairs, and then for one channel's cellular UE."""
    is_pair = np.arange(config.num_d2d + 1) < config.num_d2d
    needed = np.where(is_pair, config.min_rate_d2d, config.min_rate_cellular)
    consumed_w = sent_w / config.pa_efficiency + (1 + is_pair) * config.circuit_power_w
    return np.where(rate >= needed, rate / consumed_w, -MISS_PRICE * (2 - rate / needed))


def candidate_powers(gains: np.ndarray, levels_w: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return each transmitter's links (L,) and choices (choices, L): silence, or a level on one link."""
    # The links of one site have the same row of gains.
    _, site = np.unique(gains, axis=0, return_inverse=True)
    found = []
    for links in site == np.unique(site)[:, None]:
        alone = np.eye(len(links))[links]
        found.append((links, np.vstack([0 * links, *(level_w * alone for level_w in levels_w)])))
    return found


class PredictiveSearch:
    """The rule, for `from_gains`.

    Args:
        terms: the score's terms, from the UEs' rates and powers.
        levels_db: relative to the power limit.
    """

    def __init__(self, terms: Callable[..., np.ndarray], levels_db: range, samples: int) -> None:
        self.terms = terms
        self.levels = 10 ** (np.array(levels_db) / 10)
        self.samples = samples
        self.reset()

    def reset(self) -> None:
        self.rng = np.random.default_rng(0)
        self.steps = 0

    def start(self, late: np.ndarray, config: CellConfig) -> None:
        self.candidates = candidate_powers(late[0], self.levels * config.max_power_d2d_w)
        self.powers_w = np.zeros(late.shape[:2])
        self.mean = late.copy()
        self.last = late.copy()
        self.squared_changes = np.zeros(late.shape)

    def sample(self, late: np.ndarray, config: CellConfig) -> np.ndarray:
        """Return samples of the present gains, shape (K, samples, L, L), for Gauss-Markov fading."""
        self.steps += 1
        self.mean += (late - self.mean) / self.steps
        # A pair's paths have one mean on all channels.
        self.mean[:, : config.num_d2d] = self.mean[:, : config.num_d2d].mean(axis=0)
        self.squared_changes += (np.sqrt(late) - np.sqrt(self.last)) ** 2
        self.last = late.copy()
        # An amplitude's change has half the variance of the part that is new. A user has one speed.
        seen = 2 * (self.squared_changes / self.mean).mean(axis=(0, 1))
        new = np.minimum((FIRST_GUESS + seen) / self.steps, 1)
        along, across = self.rng.normal(size=(2, self.samples, *late.shape)) * np.sqrt(new * self.mean / 2)
        return ((np.sqrt((1 - new) * late) + along) ** 2 + across**2).swapaxes(0, 1)

    def sweep(self, channel: int, samples: np.ndarray, config: CellConfig) -> None:
        """Let each transmitter make its best choice on one channel."""
        powers_w = self.powers_w
        others = [other for other in range(len(samples)) if other != channel]
        # Only the pairs use the other channels too.
        is_pair = np.arange(samples.shape[-1]) < config.num_d2d
        other_rate = is_pair * sum(rates(samples[other], powers_w[[other]], config) for other in others)
        other_w = is_pair * powers_w[others].sum(axis=0)
        for links, choices_w in self.candidates:
            trials_w = np.where(links, choices_w, powers_w[channel])
            rate = other_rate + rates(samples[channel], trials_w, config)
            scores = self.terms(rate, other_w + trials_w, config).mean(axis=0).sum(axis=-1)
            powers_w[channel] = trials_w[scores.argmax()]

    def __call__(self, late: np.ndarray, config: CellConfig) -> np.ndarray:
        if not self.steps:
            self.start(late, config)
        samples = self.sample(late, config)
        for channel in SWEEPS * list(range(len(late))):
            self.sweep(channel, samples, config)
        return self.powers_w.copy()


downlink = d2d_gym.from_gains(PredictiveSearch(by_rate, range(0, -36, -6), samples=24))
fading = d2d_gym.from_gains(PredictiveSearch(by_ee, range(0, -46, -1), samples=128))
