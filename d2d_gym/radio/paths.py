"""The propagation paths from each transmitting device to each receiver: the input of path-loss models."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from d2d_gym.radio.devices import Sharing, make_reciprocal
from d2d_gym.radio.draws import (
    LINE_OF_SIGHT,
    SHADOWING,
    USER_LOSS,
    USER_UPLINK_LOSS,
    fill_complex_normal,
    generator,
    normal,
    uniform,
)
from d2d_gym.radio.placement import Config
from d2d_gym.support.elementary import LN2, exp2
from d2d_gym.support.jit import kernel, no_alloc, over_batch, unsigned


@over_batch
@no_alloc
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
        receivers_m = points_m[b, points_m.shape[1] - links :]
        tx_points = senders[min(b, len(senders) - 1)]
        for t in range(len(tx_points)):
            out = out_m[b, t]
            for image in range(len(shifts_m)):
                x = points_m[b, unsigned(tx_points[t]), 0] + shifts_m[image, 0]
                y = points_m[b, unsigned(tx_points[t]), 1] + shifts_m[image, 1]
                for r in range(links):
                    square = (x - receivers_m[r, 0]) ** 2 + (y - receivers_m[r, 1]) ** 2
                    out[r] = min(square, out[r]) if image else square
    squares = out_m[start:stop].flat
    for j in range(len(squares)):
        squares[j] = max(np.sqrt(squares[j]), floor_m)


@over_batch
@no_alloc
def _ends(
    start: int,
    stop: int,
    senders: np.ndarray,
    shifts_m: np.ndarray,
    points_m: np.ndarray,
    tx_m: np.ndarray,
    rx_m: np.ndarray,
) -> None:
    for b in range(start, stop):
        receivers_m = points_m[b, points_m.shape[1] - tx_m.shape[2] :]
        tx_points = senders[min(b, len(senders) - 1)]
        for t in range(len(tx_points)):
            for r in range(len(receivers_m)):
                tx = tx_m[b, t, r]
                rx = rx_m[b, t, r]
                tx[0], tx[1] = points_m[b, tx_points[t], 0], points_m[b, tx_points[t], 1]
                min_square = 0.0
                for image in range(len(shifts_m)):
                    x, y = receivers_m[r, 0] + shifts_m[image, 0], receivers_m[r, 1] + shifts_m[image, 1]
                    square = (x - tx[0]) ** 2 + (y - tx[1]) ** 2
                    if square < min_square or image == 0:
                        rx[0] = x
                        rx[1] = y
                        min_square = square


@over_batch
@no_alloc
def _travel(start: int, stop: int, before_m: np.ndarray, after_m: np.ndarray, out_m: np.ndarray) -> None:
    for b in range(start, stop):
        for p in range(out_m.shape[1]):
            dx, dy = after_m[b, p, 0] - before_m[b, p, 0], after_m[b, p, 1] - before_m[b, p, 1]
            out_m[b, p] = np.sqrt(dx * dx + dy * dy)


@no_alloc
def multiply_ends(start: int, stop: int, per_point: np.ndarray, ues: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` (B, T, L) with the product of `per_point` (B, U + L) at each path's two ends.

    `ues` (B or 1, T) holds the point index of each transmitter.
    """
    for b in range(start, stop):
        receivers = per_point[b, per_point.shape[1] - out.shape[2] :]
        tx_points = ues[min(b, len(ues) - 1)]
        for t in range(len(tx_points)):
            sender = per_point[b, unsigned(tx_points[t])]
            row = out[b, t]
            for r in range(len(row)):
                row[r] = sender * receivers[r]


@over_batch
@kernel
def _drift(
    start: int,
    stop: int,
    keys: np.ndarray,
    step: int,
    ues: np.ndarray,
    travel_m: np.ndarray,
    distance_m: float,
    before: np.ndarray,
    after: np.ndarray,
) -> None:
    """Update the shadowing: fill `after` with rho X + sqrt(1 - rho^2) N(0, 1), for X in `before`.

    rho decays exponentially with the total distance that the path's two ends have moved.
    """
    size = after[0].size
    correlation = np.empty((1, travel_m.shape[1]))
    innovation = np.empty((2, 1, (size + 1) // 2))
    for b in range(start, stop):
        fill_complex_normal(keys[b : b + 1], SHADOWING, step, innovation[0], innovation[1])
        for p in range(correlation.shape[1]):
            correlation[0, p] = exp2(max(travel_m[b, p] * (-1 / (LN2 * distance_m)), -900.0))
        multiply_ends(0, 1, correlation, ues[min(b, len(ues) - 1) :], after[b : b + 1])
        old = before[b].flat
        new = after[b].flat
        drawn = innovation.flat
        for j in range(size):
            new[j] = new[j] * old[j] + np.sqrt(2 * (1 - new[j] * new[j])) * drawn[j]


def direct_paths(config: Config, sharing: Sharing) -> np.ndarray:
    """Return whether each path is the direct path of a link, shape (B or 1, T, L)."""
    sender = sharing.sender
    receiver = sharing.receiver
    pairs = config.num_d2d
    direct = np.zeros((*sharing.sender_ue.shape, receiver.shape[1]), bool)
    link = np.r_[:pairs, pairs + np.arange(config.num_cellular) // config.num_channels]
    direct[np.arange(len(sender))[:, None], sender, receiver[:, link]] = True
    return direct


class PathDraws:
    """The per-episode random draws for the paths of B drops. Each array is computed on first use.

    Args:
        shifts_m: the wrap-around offsets of `image_shifts_m`. Only a receiver's nearest image is used.
        direct: the result of `direct_paths` if no device is shared, as it is then the same in all drops.
    """

    custom_loss_purpose = USER_LOSS

    def __init__(
        self,
        config: Config,
        keys: np.ndarray,
        sharing: Sharing,
        shifts_m: np.ndarray,
        direct: np.ndarray | None,
    ) -> None:
        self.config = config
        self.keys = keys
        self.sharing = sharing
        self.shifts_m = shifts_m
        self.shape = len(keys), sharing.sender_ue.shape[1], sharing.receiver.shape[1]
        self._is_two_way = direct is None and sharing.as_sender.max() >= 0
        if direct is not None:
            self.direct = direct

    def repeated(self, times: int) -> "PathDraws":
        """Return the draws of this batch repeated `times` times. The links must not share devices."""
        other = PathDraws(self.config, np.tile(self.keys, times), self.sharing, self.shifts_m, self.direct)
        other.sight, other.shadow = (np.concatenate([each] * times) for each in (self.sight, self.shadow))
        return other

    def reciprocal(self, values: np.ndarray) -> np.ndarray:
        if self._is_two_way:
            make_reciprocal(len(values), values.shape[2], self.sharing, values)
        return values

    def generator(self, drop: int) -> np.random.Generator:
        """Return a new generator for a user's path loss. For a given drop, it always has the same seed."""
        return generator(self.keys[drop], self.custom_loss_purpose, 0)

    @cached_property
    def direct(self) -> np.ndarray:
        return direct_paths(self.config, self.sharing)

    @cached_property
    def sight(self) -> np.ndarray:
        """Uniform draws. A path has line of sight (LOS) while its draw is below the LOS probability."""
        return self.reciprocal(uniform(self.keys, LINE_OF_SIGHT, 0, self.shape[1:]))

    @cached_property
    def shadow(self) -> np.ndarray:
        """Standard normal draws, for the shadowing."""
        return self.reciprocal(normal(self.keys, SHADOWING, 0, self.shape[1:]))


class UplinkDraws(PathDraws):
    """The draws of `whole`, restricted to the paths that end at a base station."""

    custom_loss_purpose = USER_UPLINK_LOSS

    def __init__(self, whole: PathDraws) -> None:
        self.config = whole.config
        self.sharing = whole.sharing
        self.shifts_m = whole.shifts_m
        self.keys = whole.keys
        self._pairs = whole.config.num_d2d
        self._whole = whole

    def part(self, values: np.ndarray) -> np.ndarray:
        return values[:, :, self._pairs :].copy()

    direct = cached_property(lambda self: self.part(self._whole.direct))
    sight = cached_property(lambda self: self.part(self._whole.sight))
    shadow = cached_property(lambda self: self.part(self._whole.shadow))


@dataclass(slots=True)
class Paths:
    """The paths of B drops at one step. `distance_m` and the draws have shape (B, T, L).

    Attributes:
        drifted: the current shadowing draws, or None if they still equal `draws.shadow`.
    """

    config: Config
    draws: PathDraws
    points_m: np.ndarray
    distance_m: np.ndarray
    drifted: np.ndarray | None = None

    @classmethod
    def between(cls, draws: PathDraws, points_m: np.ndarray, drifted: np.ndarray | None = None) -> Self:
        (count, senders, links) = draws.shape
        config = draws.config
        distance_m = np.empty(draws.shape)
        geometry = draws.sharing.sender_ue, draws.shifts_m, config.min_distance_m
        _distances(count, senders * links, *geometry, points_m, distance_m)
        return cls(config, draws, points_m, distance_m, drifted)

    def uplinks(self) -> "Paths":
        draws = UplinkDraws(self.draws)
        drifted = None if self.drifted is None else draws.part(self.drifted)
        return Paths(self.config, draws, self.points_m, draws.part(self.distance_m), drifted)

    @property
    def ends_m(self) -> tuple[np.ndarray, np.ndarray]:
        """The positions of both ends, each of shape (B, T, L, 2)."""
        (tx_m, rx_m) = np.empty((2, *self.distance_m.shape, 2))
        draws = self.draws
        _ends(len(tx_m), tx_m[0].size, draws.sharing.sender_ue, draws.shifts_m, self.points_m, tx_m, rx_m)
        return tx_m, rx_m

    @property
    def shadow(self) -> np.ndarray:
        return self.draws.shadow if self.drifted is None else self.drifted

    def shadowed(self, gain: np.ndarray, spread_db: float = 0.0) -> np.ndarray:
        """Apply log-normal shadowing to `gain`. `config.shadowing_db` overrides the model's `spread_db`."""
        spread_db = spread_db if self.config.shadowing_db is None else self.config.shadowing_db
        return gain * 10 ** (spread_db * self.shadow / 10) if spread_db > 0 else gain

    def travel_m(self, points_m: np.ndarray) -> np.ndarray:
        """Return the distance from each point to its new position in `points_m`, shape (B, U + L)."""
        count, points, _ = points_m.shape
        out_m = np.empty((count, points))
        _travel(count, points, self.points_m, points_m, out_m)
        return out_m

    def moved(self, step: int, points_m: np.ndarray, travel_m: np.ndarray, distance_m: float | None) -> Self:
        """Return the paths at `step`. Shadowing decorrelates over `distance_m`, or is frozen if None."""
        draws = self.draws
        if distance_m is None:
            return self.between(draws, points_m)
        (count, senders, links) = draws.shape
        shadow = np.empty(draws.shape)
        ends = draws.sharing.sender_ue, travel_m, distance_m
        _drift(count, 8 * senders * links, draws.keys, step, *ends, self.shadow, shadow)
        return self.between(draws, points_m, draws.reciprocal(shadow))
