"""Where devices stand, and how they walk.

Points have shape (B, U + N, 2): every UE's transmitter, then the pairs' receivers. The base station is at
the origin.
"""

import math
from typing import NamedTuple

import numpy as np

from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.draws import HEADINGS, PLACES, child, uniform, uniform_at
from d2d_gym.radio.layout import Layout
from d2d_gym.radio.network import Network
from d2d_gym.support.jit import at, inline, lean, over_batch


class _Area(NamedTuple):
    """An area, in which receivers lie `nearest_m` to `farthest_m` away, uniform by distance or by area."""

    radius_m: float
    square: bool
    nearest_m: float
    farthest_m: float
    by_distance: bool


@inline
def _in_disc(key: np.uint64, attempt: int, radius_m: float) -> tuple[float, float]:
    reach_m = radius_m * math.sqrt(uniform_at(key, 2 * attempt))
    angle = 2 * math.pi * uniform_at(key, 2 * attempt + 1)
    return reach_m * math.cos(angle), reach_m * math.sin(angle)


@over_batch
@lean
def _place(start: int, stop: int, keys: np.ndarray, ues: int, area: _Area, points_m: np.ndarray) -> None:
    """Place devices in a disc, with each receiver uniform over the area around its transmitter."""
    cell_m, pair_m = area.radius_m, area.farthest_m
    for b in range(start, stop):
        key, points = child(keys[b], PLACES), points_m[b]
        for u in range(ues):
            points[u, 0], points[u, 1] = _in_disc(child(key, u), 0, cell_m)
        for u in range(ues, len(points)):
            tx_x, tx_y = points[u - ues, 0], points[u - ues, 1]
            # Drawing from the smaller disc and testing against the larger accepts over a third of draws.
            attempt, inside = 0, False
            while not inside:
                x, y = _in_disc(child(key, u), attempt, min(cell_m, pair_m))
                if pair_m <= cell_m:
                    x, y = x + tx_x, y + tx_y
                    inside = x * x + y * y <= cell_m**2
                else:
                    inside = (x - tx_x) ** 2 + (y - tx_y) ** 2 <= pair_m**2
                attempt += 1
            points[u, 0], points[u, 1] = x, y


@inline
def _inside(x: float, y: float, cell_m: float, square: bool) -> bool:
    return (max(x * x, y * y) if square else x * x + y * y) <= cell_m**2


@over_batch
@lean
def _place_by_distance(
    start: int, stop: int, keys: np.ndarray, ues: int, area: _Area, points_m: np.ndarray
) -> None:
    """Place devices in any area. A receiver is drawn around its transmitter until it lies inside."""
    farthest_m = min(area.farthest_m, 3 * area.radius_m)  # nothing inside is farther
    for b in range(start, stop):
        key, points = child(keys[b], PLACES), points_m[b]
        for u in range(ues):
            own = child(key, u)
            x, y = (2 * uniform_at(own, 0) - 1) * area.radius_m, (2 * uniform_at(own, 1) - 1) * area.radius_m
            points[u, 0], points[u, 1] = (x, y) if area.square else _in_disc(own, 0, area.radius_m)
        for u in range(ues, len(points)):
            own, attempt, inside = child(key, u), 0, False
            while not inside:
                draw, angle = uniform_at(own, 2 * attempt), 2 * math.pi * uniform_at(own, 2 * attempt + 1)
                share = draw if area.by_distance else math.sqrt(draw)
                reach_m = area.nearest_m + (farthest_m - area.nearest_m) * share
                x = points[u - ues, 0] + reach_m * math.cos(angle)
                y = points[u - ues, 1] + reach_m * math.sin(angle)
                attempt, inside = attempt + 1, _inside(x, y, area.radius_m, area.square)
            points[u, 0], points[u, 1] = x, y


def place(config: CellConfig, keys: np.ndarray) -> np.ndarray:
    """Return the points of one drop per key, or the config's own layout in each."""
    if config.layout is not None:
        return np.tile(config.layout.points_m, (len(keys), 1, 1))
    points_m = np.empty((len(keys), config.num_ues + config.num_d2d, 2))
    square, by_distance = config.area == "square", config.min_d2d_distance_m is not None
    reach_m = config.min_d2d_distance_m or 0.0, config.max_d2d_distance_m
    area = _Area(config.cell_radius_m, square, *reach_m, by_distance)
    draw = _place_by_distance if square or by_distance else _place
    draw(len(keys), 20 * points_m.shape[1], keys, config.num_ues, area, points_m)
    return points_m


def layout_of(config: CellConfig, points_m: np.ndarray) -> Layout:
    """Return one drop's points, shape (U + N, 2), as a layout."""
    pairs, ues = config.num_d2d, config.num_ues
    return Layout(points_m[:pairs].tolist(), points_m[ues:].tolist(), points_m[pairs:ues].tolist())


@over_batch
@lean
def _distances(
    start: int, stop: int, network: Network, points_m: np.ndarray, floor_m: float, out_m: np.ndarray
) -> None:
    ues = len(network.ues)
    for b in range(start, stop):
        points, out = points_m[b], out_m[b]
        for r, link in enumerate(network.links[0]):
            rx = ues + link.owner
            x, y = (0.0, 0.0) if link.is_cellular else (points[rx, 0], points[rx, 1])
            for t in range(ues):
                out[t, at(r)] = (points[t, 0] - x) ** 2 + (points[t, 1] - y) ** 2
    squares = out_m[start:stop].flat
    for j in range(len(squares)):
        squares[j] = max(math.sqrt(squares[j]), floor_m)


def distances_m(config: CellConfig, network: Network, points_m: np.ndarray) -> np.ndarray:
    """Return the distance from each UE to each link's receiver, shape (B, U, L)."""
    out_m = np.empty((len(points_m), len(network.ues), network.links.shape[1]))
    _distances(len(out_m), out_m.size // len(out_m), network, points_m, config.min_distance_m, out_m)
    return out_m


def draw_strides_m(config: CellConfig, keys: np.ndarray) -> np.ndarray:
    """Draw each UE's move per step, shape (B, U, 2), in a uniform direction."""
    angle = 2 * np.pi * uniform(keys, HEADINGS, 0, (config.num_ues,))
    return config.speed_m_s * config.step_duration_s * np.stack([np.cos(angle), np.sin(angle)], axis=-1)


@over_batch
@lean
def _walk(
    start: int, stop: int, cell_m: float, square: bool, points_m: np.ndarray, strides_m: np.ndarray
) -> None:
    devices, ues = points_m.shape[1], strides_m.shape[1]
    for b in range(start, stop):
        points, strides = points_m[b], strides_m[b]
        for u in range(ues):
            dx, dy, tx, rx = strides[u, 0], strides[u, 1], u, (u + ues if u + ues < devices else u)
            tx_x, tx_y = points[tx, 0] + dx, points[tx, 1] + dy
            rx_x, rx_y = points[rx, 0] + dx, points[rx, 1] + dy
            if not (_inside(tx_x, tx_y, cell_m, square) and _inside(rx_x, rx_y, cell_m, square)):
                strides[u, 0], strides[u, 1] = -dx, -dy
            else:
                points[tx, 0], points[tx, 1], points[rx, 0], points[rx, 1] = tx_x, tx_y, rx_x, rx_y


def walk(config: CellConfig, points_m: np.ndarray, strides_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the points and strides one step on. A pair walks together, and turns back at the edge."""
    points_m, strides_m, square = points_m.copy(), strides_m.copy(), config.area == "square"
    _walk(len(points_m), points_m.shape[1], config.cell_radius_m, square, points_m, strides_m)
    return points_m, strides_m
