"""The features of the built-in observations. docs/environment.md lists them.

A UE's observation has five blocks of K values and four scalars, followed by the features of the game's parts.
The harm and the full gain matrix come last, if the information level includes them.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from d2d_gym.game.actions import DB_PER_UNIT
from d2d_gym.game.objectives import Constraints, rate_per_utility
from d2d_gym.radio.network import Network
from d2d_gym.radio.physics import consumed_power, harm_per_w, rate_loss_per_w, transmit_power
from d2d_gym.support.elementary import LN2, log, log1p
from d2d_gym.support.jit import assign, inline, kernel, no_alloc, over_batch, unsigned

BOUND = 10.0
# The bound of user-defined features, which are not clipped.
UNBOUNDED = float(np.finfo(np.float32).max)
USABLE, GAIN, INTERFERENCE, QUALITY, POWER = BLOCKS = range(5)
IS_CELLULAR, RATE, MIN_RATE, LIMIT = SCALARS = range(4)
SCALARS_FROM = len(BLOCKS)

_DB_PER_FEATURE = 20.0
_GAIN_CENTRE = 1.5
_QUALITY_CENTRE = 1.0
_HARM_CENTRE = 1.5
_REFERENCE_LIMIT_W = 0.2
_DB_PER_NAT = 10 / math.log(10)
_PER_NAT = _DB_PER_NAT / _DB_PER_FEATURE


@inline
def quality_of(feature: Any, usable: Any) -> Any:
    """Decode the SINR at full power from its feature. This and the next two functions also take arrays."""
    return np.exp((feature + _QUALITY_CENTRE) / _PER_NAT) * ((usable > 0.5) & (feature > -BOUND))


@inline
def limit_of(feature: Any) -> Any:
    return _REFERENCE_LIMIT_W * np.exp(feature / _PER_NAT)


@inline
def amount_of(feature: Any) -> Any:
    """Decode a rate or a number of steps from its feature."""
    return np.expm1(feature * 2 * LN2)


def plain(feature: np.ndarray) -> np.ndarray:
    return feature.astype(float)


def amounts(feature: np.ndarray) -> np.ndarray:
    return amount_of(feature.astype(float))


def step_counts(feature: np.ndarray) -> np.ndarray:
    return np.rint(amounts(feature))


class Column(NamedTuple):
    """A feature that a part adds to each UE's observation.

    Attributes:
        read: decodes the feature into the original quantity.
        per_channel: whether the feature has one value for each channel.
    """

    name: str
    read: Callable[[np.ndarray], np.ndarray] = plain
    per_channel: bool = False

    def width(self, channels: int) -> int:
        return channels if self.per_channel else 1


# The columns that several parts share. Each part declares its other columns itself.
PRESENT_LIMIT = Column("present power limit, as a share of the cell's")
WEIGHT = Column("weight")
STEPS_TO_GO = Column("steps left in the episode, this one included", step_counts)
# These two come last, and each stands for any number of columns.
USER_FEATURES = Column("the features of a `Dynamics`")
CONTROLS = Column("the features of the `Controls`, and the last controls")


class Features(NamedTuple):
    """Decodes UE observations into quantities in their original units.

    Attributes:
        rows: the observations, shape (..., F).
        of_parts: the parts' columns, which follow the scalars.
    """

    rows: np.ndarray
    channels: int
    of_parts: tuple[Column, ...] = ()

    def block(self, index: int) -> np.ndarray:
        return self.rows[..., index * self.channels : (index + 1) * self.channels]

    def scalar(self, index: int) -> np.ndarray:
        return self.rows[..., SCALARS_FROM * self.channels + index]

    def start_of(self, column: Column) -> int:
        """Return the index at which one of the parts' columns begins."""
        earlier = self.of_parts[: self.of_parts.index(column)]
        return (
            SCALARS_FROM * self.channels + len(SCALARS) + sum(each.width(self.channels) for each in earlier)
        )

    def of(self, column: Column) -> np.ndarray:
        """Return the quantity in one of the parts' columns, shape (...) or (..., K)."""
        first = self.start_of(column)
        return column.read(
            self.rows[..., slice(first, first + self.channels) if column.per_channel else first]
        )

    @property
    def usable(self) -> np.ndarray:
        return self.block(USABLE) > 0.5

    @property
    def is_cellular(self) -> np.ndarray:
        return self.scalar(IS_CELLULAR) > 0.5

    @property
    def quality(self) -> np.ndarray:
        """The SINR at full power on each channel, or 0 on a channel that the UE cannot use."""
        return quality_of(self.block(QUALITY).astype(float), self.block(USABLE))

    @property
    def snr(self) -> np.ndarray:
        """The SNR at full power on each channel."""
        return np.exp((self.block(GAIN).astype(float) + _GAIN_CENTRE) / _PER_NAT) * self.usable

    @property
    def limit_w(self) -> np.ndarray:
        return limit_of(self.scalar(LIMIT).astype(float))

    @property
    def min_rate(self) -> np.ndarray:
        return amounts(self.scalar(MIN_RATE))

    @property
    def noise_rise(self) -> np.ndarray:
        """The ratio of interference plus noise to noise."""
        return np.exp(self.block(INTERFERENCE).astype(float) / _PER_NAT)

    @property
    def shares(self) -> np.ndarray:
        """The last powers, as fractions of the power limit."""
        feature = self.block(POWER).astype(float)
        return np.exp((feature - 1) * DB_PER_UNIT / _DB_PER_NAT) * (feature > -1)

    @property
    def rate(self) -> np.ndarray:
        return amounts(self.scalar(RATE))

    @property
    def harm(self) -> np.ndarray:
        """The other UEs' utility loss per watt on each channel, times the power limit. Not in `local`."""
        return np.expm1((self.rows[..., -self.channels :].astype(float) + _HARM_CENTRE) / _PER_NAT).clip(0)

    @property
    def weight(self) -> np.ndarray:
        """The UE's weight, clipped at `BOUND`."""
        return self.of(WEIGHT) if WEIGHT in self.of_parts else np.ones(self.rows.shape[:-1])


def blank_observations(network: Network, size: int) -> np.ndarray:
    """Return observations of shape (U, size) in which only the constant features are set."""
    ues = network.ues
    blank = Features(np.zeros((len(network.ues), size), np.float32), len(network.links))
    blank.block(USABLE)[:] = network.usable
    blank.block(POWER)[:] = -1
    blank.scalar(IS_CELLULAR)[:] = ues["is_cellular"]
    blank.scalar(MIN_RATE)[:] = np.minimum(np.log1p(ues["min_rate"]) / (2 * LN2), BOUND)
    blank.scalar(LIMIT)[:] = _PER_NAT * np.log(ues["max_power_w"] / _REFERENCE_LIMIT_W)
    return blank.rows


class Columns(NamedTuple):
    """Scratch arrays, flat over all drops and links so that loops vectorise. `rate` is per UE."""

    limit_w: np.ndarray
    direct: np.ndarray
    gain: np.ndarray
    interference: np.ndarray
    quality: np.ndarray
    power: np.ndarray
    rate: np.ndarray


def new_columns(network: Network, count: int) -> Columns:
    limits_w = np.tile(network.links["max_power_w"].ravel(), count)
    gain, interference, quality, power = np.empty((4, len(limits_w)), np.float32)
    rate = np.empty(count * len(network.ues), np.float32)
    return Columns(limits_w, np.empty_like(limits_w), gain, interference, quality, power, rate)


@inline
def _bounded(feature: float) -> float:
    return min(max(feature, -BOUND), BOUND)


@inline
def feature_of(amount: float) -> float:
    """Encode a rate or a number of steps as a feature. This is the inverse of `amount_of`."""
    return _bounded(log1p(amount) * (0.5 / LN2))


@inline
def _lay_out(
    start: int, stop: int, network: Network, blank: np.ndarray, columns: Columns, observations: np.ndarray
) -> None:
    links = network.links.flat
    channels = len(network.links)
    (ues, size) = blank.shape
    for b in range(start, stop):
        assign(observations[b], blank)
        flat = observations[b].flat
        for j in range(len(links)):
            offset = links[j].owner * size + links[j].channel
            index = unsigned(b * len(links) + j)
            flat[unsigned(offset + GAIN * channels)] = columns.gain[index]
            flat[unsigned(offset + INTERFERENCE * channels)] = columns.interference[index]
            flat[unsigned(offset + QUALITY * channels)] = columns.quality[index]
            flat[unsigned(offset + POWER * channels)] = columns.power[index]
        for u in range(ues):
            flat[unsigned(u * size + SCALARS_FROM * channels + RATE)] = columns.rate[unsigned(b * ues + u)]


@over_batch
@no_alloc
def write_local(
    start: int,
    stop: int,
    network: Network,
    blank: np.ndarray,
    out: Columns,
    gains: np.ndarray,
    powers_w: np.ndarray,
    interference_noise_w: np.ndarray,
    rate: np.ndarray,
    observations: np.ndarray,
) -> None:
    """Fill `observations` (B, U, F) with `blank` and the features of the known gains and the last step."""
    links = network.links.flat
    per_noise = 1.0 / network.noise_w
    for b in range(start, stop):
        for j in range(len(links)):
            out.direct[unsigned(b * len(links) + j)] = gains[b].flat[unsigned(links[j].direct)]
    for index in range(start * len(links), stop * len(links)):
        j = unsigned(index)
        snr = _PER_NAT * log(out.direct[j] * out.limit_w[j] * per_noise)
        inr = _PER_NAT * log(interference_noise_w.flat[j] * per_noise)
        out.gain[j] = _bounded(snr - _GAIN_CENTRE)
        out.interference[j] = _bounded(inr)
        out.quality[j] = _bounded(snr - inr - _QUALITY_CENTRE)
        out.power[j] = max(1.0 + _DB_PER_NAT / DB_PER_UNIT * log(powers_w.flat[j] / out.limit_w[j]), -1.0)
    for index in range(start * len(blank), stop * len(blank)):
        out.rate[unsigned(index)] = _bounded(log(1.0 + rate.flat[unsigned(index)]) * (0.5 / LN2))
    _lay_out(start, stop, network, blank, out, observations)


@over_batch
@kernel
def write_harm(
    start: int,
    stop: int,
    network: Network,
    weight: np.ndarray,
    gains: np.ndarray,
    powers_w: np.ndarray,
    interference_noise_w: np.ndarray,
    rate: np.ndarray,
    objective: int,
    column: int,
    observations: np.ndarray,
) -> None:
    """Fill K columns of `observations` with the utility that other UEs lose per watt of a UE's power."""
    prices = np.empty(network.links.shape)
    for b in range(start, stop):
        for u, ue in enumerate(network.ues):
            consumed_w = consumed_power(transmit_power(powers_w[b], ue), ue)
            t = ue.link
            for k in range(ue.first_channel, ue.end_channel):
                link = powers_w[b, k, t], gains[b, k, t, t], interference_noise_w[b, k, t]
                loss = weight[b, u] * rate_loss_per_w(*link, ue.max_sinr)
                prices[k, t] = (
                    loss / rate_per_utility(objective, rate[b, u], consumed_w) if loss > 0.0 else 0.0
                )
        for k in range(len(prices)):
            for t, sender in enumerate(network.links[k]):
                harm = harm_per_w(gains[b], prices, k, t) * sender.max_power_w
                observations[b, sender.owner, column + k] = _bounded(
                    _PER_NAT * log(1.0 + harm) - _HARM_CENTRE
                )


@over_batch
@no_alloc
def write_constraints(
    start: int,
    stop: int,
    network: Network,
    constraints: Constraints,
    limit_column: int,
    observations: np.ndarray,
) -> None:
    """Write each UE's minimum rate. Unless `limit_column` is 0, also write its current limit and weight."""
    min_rate_column = SCALARS_FROM * len(network.links) + MIN_RATE
    for b in range(start, stop):
        for u, ue in enumerate(network.ues):
            if constraints.min_rate[b, u] != ue.min_rate:
                observations[b, u, min_rate_column] = feature_of(constraints.min_rate[b, u])
            if limit_column:
                observations[b, u, limit_column] = constraints.max_power_w[b, u] / ue.max_power_w
                observations[b, u, limit_column + 1] = _bounded(constraints.weight[b, u])


def look_built_in(observations: np.ndarray, channels: int) -> bool:
    """Whether `observations` (M, F) start with the usable-channel mask. A wrapper may have changed that."""
    usable = Features(observations, channels).block(USABLE)
    return bool(((usable == 0) | (usable == 1)).all() and usable.any(axis=1).all())


def gain_features(network: Network, gains: np.ndarray) -> np.ndarray:
    """Encode all gains (B, K, L, L) on the scale of the direct-gain feature, shape (B, K * L * L)."""
    snr = gains * (network.links["max_power_w"][..., None] / network.noise_w)
    features = np.clip(_PER_NAT * np.log(np.maximum(snr, 1e-300)) - _GAIN_CENTRE, -BOUND, BOUND)
    return features.reshape(len(gains), -1).astype(np.float32)
