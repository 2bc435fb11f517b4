"""The true gains and the CSI of a batch of drops over time."""

from typing import Self

import numpy as np

from d2d_gym.radio import draws
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.layout import Layout
from d2d_gym.radio.network import network_of
from d2d_gym.radio.propagation import Propagation

MAX_DROPS = 10**7


class Channel:
    """The gains at one step. A channel is immutable: `advanced` returns the channel of the next step.

    Attributes:
        gains: the true gains, shape (B, K, L, L).
        known: the CSI, which is the gains with the configured delay and error.
        varies: whether the true gains change between steps.
    """

    gains: np.ndarray
    known: np.ndarray
    varies: bool

    def __init__(self, config: CellConfig, keys: np.ndarray) -> None:
        self._config = config
        self._keys = keys
        self._step = 0
        self._past: tuple[np.ndarray, ...] = ()
        self._publish(self._draw())

    def advanced(self) -> Self:
        if not (self.varies or self._config.csi_error_db):
            return self
        after = object.__new__(type(self))
        after.__dict__ = self.__dict__.copy()
        after._advance()
        return after

    def layout(self, index: int) -> Layout | None:
        """Return the positions in one drop, or None if the channel has no positions."""
        return None

    @property
    def points_m(self) -> np.ndarray | None:
        """`DevicePositions.points_m` for the whole batch, or None if the channel has no positions."""
        return None

    @property
    def senders(self) -> np.ndarray:
        """Each link's transmitting device, shape (B, L). Without positions, equal gains identify a device."""
        rows = self.gains[:, 0]
        return np.array([np.unique(drop, axis=0, return_inverse=True)[1].ravel() for drop in rows])

    def _advance(self) -> None:
        self._step += 1
        self._publish(self._draw() if self.varies else self.gains)

    def _draw(self) -> np.ndarray:
        """Return the true gains of step `self._step`."""
        raise NotImplementedError

    def _publish(self, gains: np.ndarray) -> None:
        self.gains = self.known = gains
        if delay := self._config.csi_delay_steps:
            self._past = (*self._past[-delay:], gains)
            self.known = self._past[0]
        if self._config.csi_error_db:
            error = draws.normal(self._keys, draws.CSI_ERROR, self._step, gains.shape[1:])
            self.known = self.known * 10 ** (self._config.csi_error_db * error / 10)


class RecordedChannel(Channel):
    """A channel that replays gains (B, steps, K, L, L), and holds the last step once they run out."""

    def __init__(self, config: CellConfig, keys: np.ndarray, sequence: np.ndarray) -> None:
        self._sequence = sequence
        self.varies = sequence.shape[1] > 1
        super().__init__(config, keys)

    def _draw(self) -> np.ndarray:
        return self._sequence[:, min(self._step, self._sequence.shape[1] - 1)].astype(float, order="C")


class DrawnChannel(Channel):
    """A channel with one random drop for each key."""

    def __init__(self, propagation: Propagation, keys: np.ndarray) -> None:
        self._propagation = propagation
        self._now = propagation.first(keys)
        self.varies = propagation.varies
        super().__init__(propagation.config, keys)
        # Run the channel before the episode starts, so that the CSI is delayed from the first step.
        for _ in range(self._config.csi_delay_steps):
            self._advance()

    def layout(self, index: int) -> Layout:
        return self._now.places_at(self._step).layout(self._config, index)

    @property
    def points_m(self) -> np.ndarray:
        return self._now.places_at(self._step).points_m

    @property
    def senders(self) -> np.ndarray:
        return np.broadcast_to(self._now.paths.draws.sharing.row[:, 0], self.gains[:, 0, 0].shape)

    def _draw(self) -> np.ndarray:
        now = self._now
        step = self._step
        if step - now.step == len(now.gains):
            now = self._now = self._propagation.after(now, step)
        return now.gains[step - now.step]


class MixedChannel(Channel):
    """The channel of a batch whose drops began at different times.

    Each part holds a channel, the environment indices of its drops, and a mask of the drops still in use.
    """

    def __init__(self, parts: list[tuple[Channel, np.ndarray, np.ndarray]]) -> None:
        self._parts = parts
        self.varies = any(channel.varies for channel, _, _ in parts)
        shape = sum(live.sum() for _, _, live in parts), *parts[0][0].gains.shape[1:]
        self.gains = np.empty(shape)
        self.known = np.empty(shape)
        for channel, indices, live in parts:
            self.gains[indices[live]] = channel.gains[live]
            self.known[indices[live]] = channel.known[live]

    @classmethod
    def of(cls, old: Channel, new: Channel, mask: np.ndarray) -> Self:
        """Return `old`, with the drops of `mask` (B,) taken from `new`."""
        whole = [(old, np.arange(len(mask)), np.ones(len(mask), bool))]
        parts = old._parts if isinstance(old, cls) else whole
        kept = [(channel, indices, live & ~mask[indices]) for channel, indices, live in parts]
        return cls([part for part in kept if part[2].any()] + [(new, np.flatnonzero(mask), mask[mask])])

    def advanced(self) -> Self:
        parts = [(channel.advanced(), indices, live) for channel, indices, live in self._parts]
        unchanged = all(new[0] is old[0] for new, old in zip(parts, self._parts, strict=True))
        return self if unchanged else type(self)(parts)

    def layout(self, index: int) -> Layout | None:
        channel, indices, _ = next(part for part in reversed(self._parts) if index in part[1])
        return channel.layout(int(np.searchsorted(indices, index)))

    @property
    def senders(self) -> np.ndarray:
        senders = np.empty(self.gains[:, 0, 0].shape, np.int64)
        for channel, indices, live in self._parts:
            senders[indices[live]] = channel.senders[live]
        return senders


def draw_gains(config: CellConfig, keys: np.ndarray) -> np.ndarray:
    """Return the true gains (B, K, L, L) at the first step of the drops with these `keys`."""
    # The CSI is not needed here, so past gains need not be kept.
    exact = config.replace(csi_delay_steps=0, csi_error_db=0)
    gains = np.empty((len(keys), *config.gains_shape))
    propagation = Propagation(exact, network_of(config))
    chunk = max(1, 2**21 // gains[0].size)
    for start in range(0, len(keys), chunk):
        channel = DrawnChannel(propagation, keys[start : start + chunk])
        for _ in range(config.csi_delay_steps):
            channel = channel.advanced()
        gains[start : start + chunk] = channel.gains
    return gains
