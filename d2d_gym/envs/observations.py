"""What a UE observes. docs/environment.md has the table of features.

A UE's row is five blocks of K values and four scalars. `neighbours` appends a block and `global` appends all
gains, so each level begins with the one below it.
"""

import math

import numpy as np

from d2d_gym.envs.actions import DB_PER_UNIT, rows_from_joint
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.elementary import LN2, log
from d2d_gym.radio.physics import (
    MAX_POWER,
    NOISE,
    harm_per_w,
    interference,
    link_owners,
    links_of,
    owner_of,
    rate_loss_per_w,
    ue_outcome,
)
from d2d_gym.support.jit import assign, at, inline, kernel

LEVELS = ("local", "neighbours", "global")
BOUND = 10.0
# Blocks, then scalars.
USABLE, GAIN, INTERFERENCE, QUALITY, POWER = range(5)
IS_CELLULAR, RATE, MIN_RATE_FEATURE, LIMIT = range(4)
BLOCKS, SCALARS = 5, 4

_DB_PER_FEATURE = 20.0
_GAIN_CENTRE, _QUALITY_CENTRE, _HARM_CENTRE = 1.5, 1.0, 1.5
_REFERENCE_LIMIT_W = 0.2
_DB_PER_NAT = 10 / math.log(10)
_PER_NAT = _DB_PER_NAT / _DB_PER_FEATURE


def row_size(config: CellConfig, level: str) -> int:
    size = (BLOCKS + (level != "local")) * config.num_cellular + SCALARS
    return size + (math.prod(config.gains_shape) if level == "global" else 0)


def joint_size(config: CellConfig, level: str) -> int:
    """The joint observation is every UE's row, with all gains once at the end for `global`."""
    if level == "global":
        return joint_size(config, "neighbours") + math.prod(config.gains_shape)
    return config.num_ues * row_size(config, level)


def block(rows: np.ndarray, channels: int, index: int) -> np.ndarray:
    return rows[..., index * channels : (index + 1) * channels]


def scalar(rows: np.ndarray, channels: int, index: int) -> np.ndarray:
    return rows[..., BLOCKS * channels + index]


def blank_rows(config: CellConfig) -> np.ndarray:
    """Local rows, shape (U, F), holding the features that never change."""
    channels = config.num_cellular
    rows = np.zeros((config.num_ues, row_size(config, "local")), np.float32)
    block(rows, channels, USABLE)[:] = rows_from_joint(np.ones(config.powers_shape), 0.0)
    block(rows, channels, POWER)[:] = -1
    scalar(rows, channels, IS_CELLULAR)[config.num_d2d :] = 1
    scalar(rows, channels, MIN_RATE_FEATURE)[:] = np.minimum(np.log1p(config.min_rates) / (2 * LN2), BOUND)
    scalar(rows, channels, LIMIT)[:] = _PER_NAT * np.log(config.max_powers_w / _REFERENCE_LIMIT_W)
    return rows


def read_quality(rows: np.ndarray, channels: int) -> np.ndarray:
    """The SINR that the whole power limit would give on each channel; 0 where the UE cannot send."""
    feature = block(rows, channels, QUALITY).astype(float)
    usable = (block(rows, channels, USABLE) > 0.5) & (feature > -BOUND)
    return np.exp((feature + _QUALITY_CENTRE) / _PER_NAT) * usable


def read_snr(rows: np.ndarray, channels: int) -> np.ndarray:
    """As `read_quality`, but against the noise alone."""
    feature = block(rows, channels, GAIN).astype(float)
    return np.exp((feature + _GAIN_CENTRE) / _PER_NAT) * block(rows, channels, USABLE)


def read_limit_w(rows: np.ndarray, channels: int) -> np.ndarray:
    return _REFERENCE_LIMIT_W * np.exp(scalar(rows, channels, LIMIT).astype(float) / _PER_NAT)


def read_min_rate(rows: np.ndarray, channels: int) -> np.ndarray:
    return np.expm1(scalar(rows, channels, MIN_RATE_FEATURE).astype(float) * 2 * LN2)


@inline
def _bounded(feature: float) -> float:
    return min(max(feature, -BOUND), BOUND)


@kernel
def new_logs(channels: int, links: int) -> np.ndarray:
    """Scratch space for `local_rows`, padded so that its loop of logarithms has no scalar tail."""
    return np.empty((3 * channels * links + channels + links + 30) // 32 * 32)


@inline
def local_rows(
    table: np.ndarray,
    blank: np.ndarray,
    gains: np.ndarray,
    powers_w: np.ndarray,
    heard_w: np.ndarray,
    rate: np.ndarray,
    logs: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Fill one cell's `rows` (U, F). `logs` comes from `new_logs`."""
    channels, links = powers_w.shape
    size, per_noise = channels * links, 1.0 / table[0, NOISE]
    for k in range(channels):
        for t in range(links):
            j = k * links + t
            limit_w = table[at(owner_of(k, t, links)), MAX_POWER]
            logs[j] = gains[at(k), at(t), at(t)] * limit_w * per_noise
            logs[at(size + j)] = heard_w[at(k), at(t)] * per_noise
            logs[at(2 * size + j)] = powers_w[at(k), at(t)] / limit_w
    for j in range(3 * size, len(logs)):
        logs[at(j)] = 1.0 + rate[at(min(j - 3 * size, len(rate) - 1))]
    for j in range(len(logs)):  # gathered into one loop, so that it vectorises
        logs[j] = log(logs[j])
    assign(rows, blank)
    for k in range(channels):
        for t in range(links):
            j = k * links + t
            row = rows[at(owner_of(k, t, links))]
            gain, heard, sent = _PER_NAT * logs[j], _PER_NAT * logs[at(size + j)], logs[at(2 * size + j)]
            row[at(GAIN * channels + k)] = _bounded(gain - _GAIN_CENTRE)
            row[at(INTERFERENCE * channels + k)] = _bounded(heard)
            row[at(QUALITY * channels + k)] = _bounded(gain - heard - _QUALITY_CENTRE)
            row[at(POWER * channels + k)] = max(1.0 + _DB_PER_NAT / DB_PER_UNIT * sent, -1.0)
    for ue in range(len(rate)):
        rows[ue, at(BLOCKS * channels + RATE)] = _bounded(logs[at(3 * size + ue)] * (0.5 / LN2))


@kernel
def observe_local(
    start: int,
    stop: int,
    table: np.ndarray,
    blank: np.ndarray,
    gains: np.ndarray,
    powers_w: np.ndarray,
    rate: np.ndarray,
    rows: np.ndarray,
) -> None:
    _, channels, links = powers_w.shape
    heard_w, logs = np.empty((channels, links)), new_logs(channels, links)
    for b in range(start, stop):
        interference(gains[b], powers_w[b], table[0, NOISE], heard_w)
        local_rows(table, blank, gains[b], powers_w[b], heard_w, rate[b], logs, rows[b])


@kernel
def observe_harm(
    start: int, stop: int, table: np.ndarray, gains: np.ndarray, powers_w: np.ndarray, harm: np.ndarray
) -> None:
    """Fill zeroed `harm` (B, U, K) from the EE that the others lose per watt of a UE's power."""
    _, channels, links = powers_w.shape
    heard_w, prices = np.empty((channels, links)), np.empty((channels, links))
    for b in range(start, stop):
        interference(gains[b], powers_w[b], table[0, NOISE], heard_w)
        for ue in range(len(table)):
            _, consumed_w = ue_outcome(table, gains[b], powers_w[b], heard_w, ue)
            link, first, last = links_of(ue, channels, links)
            for k in range(first, last):
                loss = rate_loss_per_w(powers_w[b, k, link], gains[b, k, link, link], heard_w[k, link])
                prices[k, link] = loss / consumed_w if loss > 0.0 else 0.0
        for k in range(channels):
            for t in range(links):
                ue = owner_of(k, t, links)
                total = harm_per_w(gains[b], prices, k, t) * table[ue, MAX_POWER]
                harm[b, ue, k] = _bounded(_PER_NAT * log(1.0 + total) - _HARM_CENTRE)


def gain_features(config: CellConfig, gains: np.ndarray) -> np.ndarray:
    """All gains (B, K, L, L) on the scale of a UE's own, shape (B, K * L * L)."""
    snr = gains * (config.max_powers_w[link_owners(config)][..., None] / config.noise_power_w)
    features = np.clip(_PER_NAT * np.log(np.maximum(snr, 1e-300)) - _GAIN_CENTRE, -BOUND, BOUND)
    return features.reshape(len(gains), -1).astype(np.float32)
