"""Mobility models, which move the devices of a drop from step to step."""

from typing import Self

import numpy as np

from d2d_gym.radio.draws import HEADINGS, uniform
from d2d_gym.radio.placement import Config, DevicePositions
from d2d_gym.radio.single_cell import centres_of, squared_reach
from d2d_gym.support.errors import InputError
from d2d_gym.support.jit import assign, inline, new_tuple, no_alloc, over_batch


class Motion:
    """The mobility state of B drops at one step. It is immutable: `moved` returns the next state.

    Attributes:
        places: the current positions.
        reads: the geometry settings that the model uses.
        sets_doppler: whether each device's movement drives its fading, unless the correlation is set.
    """

    reads: tuple[str, ...] = ()
    sets_doppler = True

    def __init__(self, config: Config, keys: np.ndarray, places: DevicePositions) -> None:
        self._config = config
        self._keys = keys
        self.places = places

    def moved(self, step: int) -> Self:
        after = object.__new__(type(self))
        after.__dict__ = self.__dict__.copy()
        after.places = after._next(step)
        return after

    def _next(self, step: int) -> DevicePositions:
        """Return the positions at `step`. It may rebind attributes, but must not modify them in place."""
        raise NotImplementedError


def directions(turns: np.ndarray) -> np.ndarray:
    """Return unit vectors (..., 2) for headings that are given as fractions of a full turn."""
    angles = 2 * np.pi * turns
    return np.stack([np.cos(angles), np.sin(angles)], axis=-1)


@inline
def _leaves(
    point_m: np.ndarray, dx: float, dy: float, centre_m: np.ndarray, cell_m: float, square: bool
) -> bool:
    """Whether a step of (dx, dy) ends outside the cell, and farther from the centre than it began."""
    x, y = point_m[0] - centre_m[0], point_m[1] - centre_m[1]
    return squared_reach(x + dx, y + dy, square) > max(cell_m**2, squared_reach(x, y, square))


@over_batch
@no_alloc
def _walk(
    start: int,
    stop: int,
    pairs: int,
    cell_m: float,
    square: bool,
    centres_m: np.ndarray,
    before_m: np.ndarray,
    strides_m: np.ndarray,
    points_m: np.ndarray,
) -> None:
    """Fill `points_m` (steps, B, U + L, 2) with the steps after `before_m`, and update `strides_m`."""
    ues = strides_m.shape[1]
    for b in range(start, stop):
        strides = strides_m[b]
        for step in range(len(points_m)):
            points = points_m[step, b]
            assign(points, points_m[step - 1, b] if step else before_m[b])
            for u in range(ues):
                dx = strides[u, 0]
                dy = strides[u, 1]
                cell = centres_m[b, u], cell_m, square
                tx = points[u]
                rx = points[u + ues if u < pairs else u]
                if _leaves(tx, dx, dy, *cell) or _leaves(rx, dx, dy, *cell):
                    strides[u, 0] = -dx
                    strides[u, 1] = -dy
                else:
                    tx[0], tx[1], rx[0], rx[1] = tx[0] + dx, tx[1] + dy, rx[0] + dx, rx[1] + dy


class Walk(Motion):
    """Every UE walks in a straight line at `speed_m_s`, and turns back at the edge of its cell.

    The two devices of a pair move together.
    """

    reads = ("cell_radius_m", "area")
    sets_doppler = False  # one speed gives one Doppler shift

    def __init__(self, config: Config, keys: np.ndarray, places: DevicePositions) -> None:
        super().__init__(config, keys, places)
        if places.devices is not None:
            raise InputError(
                f"speed_m_s is {config.speed_m_s:g}, but some links share a device, and the default mobility "
                "model moves each link independently. Set speed_m_s=0, or pass a mobility function."
            )
        ues = config.num_ues
        stride_m = config.speed_m_s * config.step_duration_s
        self._strides_m = stride_m * directions(uniform(keys, HEADINGS, 0, (ues,)))
        centres_m = np.zeros(self._strides_m.shape)
        self._cell = config.num_d2d, config.cell_radius_m, config.area == "square", centres_m
        if np.count_nonzero(stations_m := places.points_m[:, ues + config.num_d2d :]):
            nearest = np.linalg.norm(places.points_m[:, :ues, None] - stations_m[:, None], axis=-1).argmin(-1)
            centres_m[:] = np.take_along_axis(stations_m, nearest[..., None], axis=1)
        elif config.layout is not None and config.placement == "uniform" and not config.layout.stations_m:
            centres_m[:] = centres_of(config, config.layout)

    def moved(self, step: int) -> Self:
        return self.walked(1)[0]

    def walked(self, steps: int) -> tuple[Self, np.ndarray]:
        """Return the state after `steps` steps, and the positions at each step: (steps, B, U + L, 2)."""
        before_m = self.places.points_m
        points_m = np.empty((steps, *before_m.shape))
        after = object.__new__(type(self))
        after.__dict__ = self.__dict__.copy()
        after._strides_m = self._strides_m.copy()
        _walk(len(before_m), before_m.shape[1], *self._cell, before_m, after._strides_m, points_m)
        after.places = new_tuple(DevicePositions, (points_m[-1], None, ()))
        return after, points_m
