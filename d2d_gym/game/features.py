"""The features of the built-in observations. docs/environment.md has the table.

A UE's row is five blocks of K values and four scalars. Harm and all gains, where shown, come after those.
"""

import math
from typing import NamedTuple

import numpy as np

from d2d_gym.game.actions import DB_PER_UNIT
from d2d_gym.radio.network import Network
from d2d_gym.radio.physics import consumed_power, harm_per_w, rate_loss_per_w, sent_power
from d2d_gym.support.elementary import LN2, log
from d2d_gym.support.jit import assign, at, inline, kernel, over_cells

BOUND = 10.0
USABLE, GAIN, INTERFERENCE, QUALITY, POWER = BLOCKS = range(5)
IS_CELLULAR, RATE, MIN_RATE, LIMIT = SCALARS = range(4)
_SCALARS_FROM = len(BLOCKS)

_DB_PER_FEATURE = 20.0
_GAIN_CENTRE, _QUALITY_CENTRE, _HARM_CENTRE = 1.5, 1.0, 1.5
_REFERENCE_LIMIT_W = 0.2
_DB_PER_NAT = 10 / math.log(10)
_PER_NAT = _DB_PER_NAT / _DB_PER_FEATURE
# Logarithms are taken for about this many links at once: enough to vectorise, and few enough to stay in cache.
_LINKS_AT_ONCE = 576


class Features(NamedTuple):
    """Reads `rows` (..., F) of a cell with `channels`, in the units that the features were made from."""

    rows: np.ndarray
    channels: int

    def block(self, index: int) -> np.ndarray:
        return self.rows[..., index * self.channels : (index + 1) * self.channels]

    def scalar(self, index: int) -> np.ndarray:
        return self.rows[..., _SCALARS_FROM * self.channels + index]

    @property
    def usable(self) -> np.ndarray:
        return self.block(USABLE) > 0.5

    @property
    def is_cellular(self) -> np.ndarray:
        return self.scalar(IS_CELLULAR) > 0.5

    @property
    def quality(self) -> np.ndarray:
        """The SINR that the whole power limit would give on each channel; 0 where the UE cannot send."""
        feature = self.block(QUALITY).astype(float)
        return np.exp((feature + _QUALITY_CENTRE) / _PER_NAT) * (self.usable & (feature > -BOUND))

    @property
    def snr(self) -> np.ndarray:
        """As `quality`, but against the noise alone."""
        return np.exp((self.block(GAIN).astype(float) + _GAIN_CENTRE) / _PER_NAT) * self.usable

    @property
    def limit_w(self) -> np.ndarray:
        return _REFERENCE_LIMIT_W * np.exp(self.scalar(LIMIT).astype(float) / _PER_NAT)

    @property
    def min_rate(self) -> np.ndarray:
        return np.expm1(self.scalar(MIN_RATE).astype(float) * 2 * LN2)


def blank_rows(network: Network, size: int) -> np.ndarray:
    """Rows of shape (U, size), holding the features that never change."""
    ues, blank = network.ues, Features(np.zeros((len(network.ues), size), np.float32), len(network.links))
    blank.block(USABLE)[:], blank.block(POWER)[:] = network.usable, -1
    blank.scalar(IS_CELLULAR)[:] = ues["is_cellular"]
    blank.scalar(MIN_RATE)[:] = np.minimum(np.log1p(ues["min_rate"]) / (2 * LN2), BOUND)
    blank.scalar(LIMIT)[:] = _PER_NAT * np.log(ues["max_power_w"] / _REFERENCE_LIMIT_W)
    return blank.rows


class Sensed(NamedTuple):
    """The known `gains` (B, K, L, L); the last `powers_w` and `heard_w` (B, K, L); the last `rate` (B, U)."""

    gains: np.ndarray
    powers_w: np.ndarray
    heard_w: np.ndarray
    rate: np.ndarray


@inline
def _bounded(feature: float) -> float:
    return min(max(feature, -BOUND), BOUND)


@inline
def _describe(
    network: Network,
    now: Sensed,
    first: int,
    last: int,
    gain: np.ndarray,
    heard: np.ndarray,
    quality: np.ndarray,
    power: np.ndarray,
    rate: np.ndarray,
) -> None:
    """Fill the flat arrays with those features of cells `first` to `last`: per link, and `rate` per UE."""
    (channels, links), per_noise, j = network.links.shape, 1.0 / network.noise_w, 0
    for b in range(first, last):
        for k in range(channels):
            for t in range(links):
                power[at(j)] = network.links[k, t].max_power_w
                gain[at(j)], j = now.gains[at(b), k, t, t], j + 1
    powers_w, heard_w, rates = (
        now.powers_w[first:last].flat,
        now.heard_w[first:last].flat,
        now.rate[first:last].flat,
    )
    for j in range(len(powers_w)):
        snr, inr = _PER_NAT * log(gain[j] * power[j] * per_noise), _PER_NAT * log(heard_w[j] * per_noise)
        gain[j], heard[j], quality[j] = (
            _bounded(snr - _GAIN_CENTRE),
            _bounded(inr),
            _bounded(snr - inr - _QUALITY_CENTRE),
        )
        power[j] = max(1.0 + _DB_PER_NAT / DB_PER_UNIT * log(powers_w[j] / power[j]), -1.0)
    for j in range(len(rates)):
        rate[j] = _bounded(log(1.0 + rates[j]) * (0.5 / LN2))


@over_cells
@kernel
def write_local(
    start: int, stop: int, network: Network, blank: np.ndarray, now: Sensed, rows: np.ndarray
) -> None:
    """Fill `rows` (B, U, F) with `blank` and the local features."""
    (channels, links), ues = network.links.shape, len(network.ues)
    cells = min(stop - start, max(1, _LINKS_AT_ONCE // (channels * links)))
    gain, heard, quality, power, rate = np.empty((5, cells * channels * links))
    for first in range(start, stop, cells):
        last, j = min(first + cells, stop), 0
        _describe(network, now, first, last, gain, heard, quality, power, rate)
        for b in range(first, last):
            assign(rows[b], blank)
            for k in range(channels):
                for t in range(links):
                    u = at(network.links[k, t].owner)
                    rows[at(b), u, at(GAIN * channels + k)] = gain[at(j)]
                    rows[at(b), u, at(INTERFERENCE * channels + k)] = heard[at(j)]
                    rows[at(b), u, at(QUALITY * channels + k)] = quality[at(j)]
                    rows[at(b), u, at(POWER * channels + k)], j = power[at(j)], j + 1
            for u in range(ues):
                rows[at(b), at(u), at(_SCALARS_FROM * channels + RATE)] = rate[at((b - first) * ues + u)]


@over_cells
@kernel
def write_harm(start: int, stop: int, network: Network, now: Sensed, column: int, rows: np.ndarray) -> None:
    """Fill K columns of `rows` from the EE that the others lose per watt of a UE's power."""
    channels, links = network.links.shape
    prices = np.empty((channels, links))
    for b in range(start, stop):
        gains, powers_w = now.gains[b], now.powers_w[b]
        for ue in network.ues:
            consumed_w, t = consumed_power(sent_power(powers_w, ue), ue), ue.link
            for k in range(ue.first_channel, ue.end_channel):
                loss = rate_loss_per_w(powers_w[k, t], gains[k, t, t], now.heard_w[b, k, t])
                prices[k, t] = loss / consumed_w if loss > 0.0 else 0.0
        for k in range(channels):
            for t, link in enumerate(network.links[k]):
                harm = harm_per_w(gains, prices, k, t) * link.max_power_w
                rows[b, link.owner, column + k] = _bounded(_PER_NAT * log(1.0 + harm) - _HARM_CENTRE)


def gain_features(network: Network, gains: np.ndarray) -> np.ndarray:
    """All gains (B, K, L, L) on the scale of a UE's own, shape (B, K * L * L)."""
    snr = gains * (network.links["max_power_w"][..., None] / network.noise_w)
    features = np.clip(_PER_NAT * np.log(np.maximum(snr, 1e-300)) - _GAIN_CENTRE, -BOUND, BOUND)
    return features.reshape(len(gains), -1).astype(np.float32)
