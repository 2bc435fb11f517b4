"""The gains of a batch of drops through time, and what the UEs know of them."""

from typing import Self

import numpy as np

from d2d_gym.radio import draws, geometry
from d2d_gym.radio.arrays import MAX_GAIN
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.fading import Fading, Scatter
from d2d_gym.radio.network import Network, network_of
from d2d_gym.radio.path_loss import LargeScaleDraws, Site, mean_gain
from d2d_gym.support.errors import check_int, check_size
from d2d_gym.support.jit import at, lean, over_batch
from d2d_gym.support.memory import within_memory

MAX_DROPS = 10**7


class Channel:
    """The gains at one step. Neither it nor its arrays ever change: `advanced` gives the next step's.

    Attributes:
        gains: the true gains, shape (B, K, L, L).
        known: the gains as the UEs know them, late and noisy if the config says so.
        moves: whether the true gains change between steps.
    """

    gains: np.ndarray
    known: np.ndarray
    moves: bool

    def __init__(self, config: CellConfig, keys: np.ndarray) -> None:
        self._config, self._keys, self._step = config, keys, 0
        self._past: tuple[np.ndarray, ...] = ()
        self._publish(self._draw())

    def advanced(self) -> Self:
        if not (self.moves or self._config.csi_error_db):
            return self
        after = object.__new__(type(self))
        after.__dict__ = self.__dict__.copy()
        after._advance()
        return after

    def points_m(self, index: int) -> np.ndarray | None:
        """Return the positions in one drop, shape (U + N, 2), or None if its gains come from no positions."""
        return None

    def _advance(self) -> None:
        self._step += 1
        self._publish(self._draw() if self.moves else self.gains)

    def _draw(self) -> np.ndarray:
        """Return the true gains of step `self._step`."""
        raise NotImplementedError

    def _publish(self, gains: np.ndarray) -> None:
        self._past = (*self._past, gains)[-1 - self._config.csi_delay_steps :]
        self.gains, self.known = gains, self._past[0]
        if self._config.csi_error_db:
            error = draws.normal(self._keys, draws.CSI_ERROR, self._step, gains.shape[1:])
            self.known = self.known * 10 ** (self._config.csi_error_db * error / 10)


class RecordedChannel(Channel):
    """A channel that replays gains (B, steps, K, L, L), and holds the last step once they run out."""

    def __init__(self, config: CellConfig, keys: np.ndarray, sequence: np.ndarray) -> None:
        self._sequence, self.moves = sequence, sequence.shape[1] > 1
        super().__init__(config, keys)

    def _draw(self) -> np.ndarray:
        return self._sequence[:, min(self._step, self._sequence.shape[1] - 1)].astype(float, order="C")


class Propagation:
    """The model of a cell's gains: path loss times shadowing times fading."""

    def __init__(self, config: CellConfig, network: Network) -> None:
        self.config, self.network, self.fading = config, network, Fading(config, network)
        spread_db = -1.0 if config.shadowing_db is None else config.shadowing_db
        self._site = Site(config.carrier_ghz, config.path_loss_exponent, config.reference_loss_db, spread_db)
        self._stations = np.flatnonzero(network.links["is_cellular"][0])
        self._direct = network.ues["link"][:, None] == np.arange(network.links.shape[1])

    def large_scale(self, keys: np.ndarray) -> LargeScaleDraws:
        return LargeScaleDraws(keys, self._direct, self._stations)

    def mean_gain(self, points_m: np.ndarray, large_scale: LargeScaleDraws) -> np.ndarray:
        """Return the gain without fading from each UE to each link's receiver, shape (B, U, L)."""
        config = self.config
        distance_m = geometry.distances_m(config, self.network, points_m)
        gain = mean_gain(config.path_loss, self._site, distance_m, large_scale)
        if config.bs_path_loss is not None:
            uplink_m, of_uplinks = distance_m.take(self._stations, axis=2), large_scale.of_uplinks
            gain[:, :, self._stations] = mean_gain(config.bs_path_loss, self._site, uplink_m, of_uplinks)
        return gain


class DrawnChannel(Channel):
    """A channel with one random drop for each key."""

    def __init__(self, propagation: Propagation, keys: np.ndarray) -> None:
        config, self._propagation = propagation.config, propagation
        self._large_scale = propagation.large_scale(keys)
        self._points_m = geometry.place(config, keys)
        self._strides_m = geometry.draw_strides_m(config, keys) if config.speed_m_s else None
        self._mean_gain = propagation.mean_gain(self._points_m, self._large_scale)
        self._scatter: Scatter | None = None
        self.moves = propagation.fading.moves or self._strides_m is not None
        super().__init__(config, keys)
        # The channel ran before the episode began, so late knowledge is late from the first step.
        for _ in range(config.csi_delay_steps):
            self._advance()

    def points_m(self, index: int) -> np.ndarray:
        return self._points_m[index].copy()

    def _draw(self) -> np.ndarray:
        propagation, count = self._propagation, len(self._keys)
        if self._step and self._strides_m is not None:
            self._points_m, self._strides_m = geometry.walk(self._config, self._points_m, self._strides_m)
            self._mean_gain = propagation.mean_gain(self._points_m, self._large_scale)
        gains, self._scatter = propagation.fading.power(self._keys, self._step, self._scatter)
        _apply_mean_gain(count, gains.size // count, propagation.network, self._mean_gain, gains)
        return gains


@over_batch
@lean
def _apply_mean_gain(start: int, stop: int, network: Network, mean: np.ndarray, gains: np.ndarray) -> None:
    channels, links = network.links.shape
    for b in range(start, stop):
        for k in range(channels):
            for t in range(links):
                own, row = mean[at(b), at(network.links[k, t].owner)], gains[at(b), k, t]
                for r in range(links):
                    row[r] = min(row[r] * own[r], MAX_GAIN)


class MixedChannel(Channel):
    """The channel of a batch whose drops began at different times.

    Each part is a channel, the places of its drops in the batch, and a mask of those that are still in use.
    """

    def __init__(self, parts: list[tuple[Channel, np.ndarray, np.ndarray]]) -> None:
        self._parts, self.moves = parts, any(channel.moves for channel, _, _ in parts)
        shape = sum(live.sum() for _, _, live in parts), *parts[0][0].gains.shape[1:]
        self.gains, self.known = np.empty(shape), np.empty(shape)
        for channel, places, live in parts:
            self.gains[places[live]], self.known[places[live]] = channel.gains[live], channel.known[live]

    @classmethod
    def of(cls, old: Channel, new: Channel, mask: np.ndarray) -> Self:
        """Return `old`, with the drops of `mask` (B,) taken from `new`."""
        whole = [(old, np.arange(len(mask)), np.ones(len(mask), bool))]
        parts = old._parts if isinstance(old, cls) else whole
        kept = [(channel, places, live & ~mask[places]) for channel, places, live in parts]
        return cls([part for part in kept if part[2].any()] + [(new, np.flatnonzero(mask), mask[mask])])

    def advanced(self) -> Self:
        parts = [(channel.advanced(), places, live) for channel, places, live in self._parts]
        unchanged = all(new[0] is old[0] for new, old in zip(parts, self._parts, strict=True))
        return self if unchanged else type(self)(parts)

    def points_m(self, index: int) -> np.ndarray | None:
        channel, places, _ = next(part for part in reversed(self._parts) if index in part[1])
        return channel.points_m(int(np.searchsorted(places, index)))


@within_memory()
def sample_gains(config: CellConfig, count: int, seed: int = 0) -> np.ndarray:
    """Draw the gains of random drops of a cell.

    Drop i depends on `seed` and i alone. It is the first step of episode i after `env.reset(seed=seed)`, and
    never one of the scoring drops.

    Args:
        config: the cell.
        count: the number of drops.
        seed: picks the drops.

    Returns:
        Linear power gains of shape (count, K, L, L), indexed by channel, transmitter and receiver.
        L is N + 1, or N with no cellular UEs.

    Example:
        >>> d2d_gym.sample_gains(d2d_gym.CellConfig(), 100, seed=0).shape
        (100, 3, 6, 6)
    """
    count = check_int("count", count, 1, MAX_DROPS)
    check_size(f"The gains of {count:,} drops", (count, *config.gains_shape), "Draw fewer at a time.")
    # What the UEs know is not asked for, so the channel's past need not be kept.
    exact = config.replace(csi_delay_steps=0, csi_error_db=0)
    gains, propagation = np.empty((count, *config.gains_shape)), Propagation(exact, network_of(config))
    chunk = max(1, 2**21 // gains[0].size)
    for start in range(0, count, chunk):
        keys = draws.stream_keys(seed, draws.TRAINING, start, min(start + chunk, count))
        channel = DrawnChannel(propagation, keys)
        for _ in range(config.csi_delay_steps):
            channel = channel.advanced()
        gains[start : start + chunk] = channel.gains
    return gains
