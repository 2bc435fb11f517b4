"""The paths from each sending device to each link's receiver, as path-loss models see them."""

from functools import cached_property
from typing import Self

import numpy as np

from d2d_gym.radio.devices import Sharing, reciprocal
from d2d_gym.radio.draws import LINE_OF_SIGHT, SHADOWING, normal, uniform
from d2d_gym.radio.placement import Config
from d2d_gym.support.jit import at, lean, over_batch


@over_batch
@lean
def _distances(
    start: int,
    stop: int,
    senders: np.ndarray,
    shifts_m: np.ndarray,
    floor_m: float,
    points_m: np.ndarray,
    out_m: np.ndarray,
) -> None:
    links = out_m.shape[2]
    for b in range(start, stop):
        receivers_m, own = points_m[b, points_m.shape[1] - links :], senders[min(b, len(senders) - 1)]
        for t in range(len(own)):
            out = out_m[b, t]
            for image in range(len(shifts_m)):
                x = points_m[b, at(own[t]), 0] + shifts_m[image, 0]
                y = points_m[b, at(own[t]), 1] + shifts_m[image, 1]
                for r in range(links):
                    square = (x - receivers_m[r, 0]) ** 2 + (y - receivers_m[r, 1]) ** 2
                    out[r] = min(square, out[r]) if image else square
    squares = out_m[start:stop].flat
    for j in range(len(squares)):
        squares[j] = max(np.sqrt(squares[j]), floor_m)


class Paths:
    """The paths of B drops at one step. Each array has shape (B, T, L), and is made when a model asks for it.

    Attributes:
        shifts_m: those of `image_shifts_m`. Only the nearest image of a receiver is heard.
    """

    def __init__(
        self, config: Config, keys: np.ndarray, sharing: Sharing, shifts_m: np.ndarray, points_m: np.ndarray
    ) -> None:
        self.config, self._keys, self._sharing = config, keys, sharing
        self._shifts_m, self._points_m = shifts_m, points_m
        self._shape = sharing.sender_ue.shape[1], sharing.receiver.shape[1]

    @cached_property
    def distance_m(self) -> np.ndarray:
        out_m, count = np.empty((len(self._keys), *self._shape)), len(self._keys)
        cell = self._sharing.sender_ue, self._shifts_m, self.config.min_distance_m
        _distances(count, out_m.size // count, *cell, self._points_m, out_m)
        return out_m

    @cached_property
    def ends_m(self) -> tuple[np.ndarray, np.ndarray]:
        """The positions of both ends, each of shape (B, T, L, 2)."""
        tx_m = np.take_along_axis(self._points_m, self._sharing.sender_ue[..., None], axis=1)[:, :, None]
        nearest_m = rx_m = self._points_m[:, None, -self._shape[1] :]
        for shift_m in self._shifts_m[1:]:
            image, best = (np.square(tx_m - end_m).sum(axis=-1) for end_m in (rx_m + shift_m, nearest_m))
            nearest_m = np.where((image < best)[..., None], rx_m + shift_m, nearest_m)
        tx_m, nearest_m = np.broadcast_arrays(tx_m, nearest_m)
        return tx_m, nearest_m

    @cached_property
    def direct(self) -> np.ndarray:
        """Whether a path is a link's own. The batch axis may be 1."""
        sender, receiver = self._sharing.sender, self._sharing.receiver
        pairs, direct = self.config.num_d2d, np.zeros((len(sender), *self._shape), bool)
        link = np.r_[:pairs, pairs + np.arange(self.config.num_cellular) // self.config.num_channels]
        direct[np.arange(len(sender))[:, None], sender, receiver[:, link]] = True
        return direct

    @cached_property
    def sight(self) -> np.ndarray:
        """Uniform draws. A path has line of sight while its draw is below the probability of that."""
        return reciprocal(self._sharing, uniform(self._keys, LINE_OF_SIGHT, 0, self._shape))

    @cached_property
    def shadow(self) -> np.ndarray:
        """Standard normal draws, for the shadowing."""
        return self._normal(0)

    def _normal(self, step: int) -> np.ndarray:
        return reciprocal(self._sharing, normal(self._keys, SHADOWING, step, self._shape))

    def shadowed(self, gain: np.ndarray, spread_db: float = 0.0) -> np.ndarray:
        """Return `gain` with log-normal shadowing: of `shadowing_db`, or else of the model's own spread."""
        spread_db = spread_db if self.config.shadowing_db is None else self.config.shadowing_db
        return gain * 10 ** (spread_db * self.shadow / 10) if spread_db > 0 else gain

    def travel_m(self, points_m: np.ndarray) -> np.ndarray:
        """Return how far each point has moved when it is at `points_m`, shape (B, U + L)."""
        offset_m = points_m - self._points_m
        return np.hypot(offset_m[..., 0], offset_m[..., 1])

    def moved(self, step: int, points_m: np.ndarray) -> Self:
        """Return the paths of `step`. They keep their draws, but shadowing may fade with the travel."""
        after = type(self)(self.config, self._keys, self._sharing, self._shifts_m, points_m)
        vars(after).update({name: vars(self)[name] for name in vars(self).keys() & _LASTING})
        if self.config.shadowing_distance_m is not None:
            kept = np.exp(self.travel_m(points_m) / -self.config.shadowing_distance_m)
            rho = at_both_ends(kept, self._sharing.sender_ue, self._shape[1])
            after.shadow = rho * self.shadow + np.sqrt(1 - rho * rho) * self._normal(step)
        return after


_LASTING = {"direct", "sight", "shadow"}


def at_both_ends(per_point: np.ndarray, ues: np.ndarray, links: int) -> np.ndarray:
    """Multiply a value per point (B, U + L) at `ues` (B or 1, T) by that at each receiver: (B, T, L)."""
    return per_point[np.arange(len(per_point))[:, None], ues][:, :, None] * per_point[:, None, -links:]


class Uplinks(Paths):
    """Those of `whole` that end at a base station. Each array has shape (B, T, S)."""

    def __init__(self, whole: Paths) -> None:
        self.config, self._whole, self._first = whole.config, whole, whole.config.num_d2d

    def _part(self, values: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(values[:, :, self._first :])

    distance_m = cached_property(lambda self: self._part(self._whole.distance_m))
    ends_m = cached_property(lambda self: tuple(map(self._part, self._whole.ends_m)))
    direct = cached_property(lambda self: self._part(self._whole.direct))
    sight = cached_property(lambda self: self._part(self._whole.sight))
    shadow = cached_property(lambda self: self._part(self._whole.shadow))
