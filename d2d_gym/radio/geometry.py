"""Where devices stand, and how they walk.

Points have shape (B, U + N, 2): every UE's transmitter, then the pairs' receivers. The base station is at
the origin.
"""

import math

import numpy as np

from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.draws import HEADINGS, PLACES, child, uniform, uniform_at
from d2d_gym.radio.layout import Layout
from d2d_gym.radio.network import Network
from d2d_gym.support.jit import at, inline, lean, over_cells


@inline
def _in_disc(key: np.uint64, attempt: int, radius_m: float) -> tuple[float, float]:
    reach_m = radius_m * math.sqrt(uniform_at(key, 2 * attempt))
    angle = 2 * math.pi * uniform_at(key, 2 * attempt + 1)
    return reach_m * math.cos(angle), reach_m * math.sin(angle)


@over_cells
@lean
def _place(
    start: int, stop: int, keys: np.ndarray, ues: int, cell_m: float, pair_m: float, points_m: np.ndarray
) -> None:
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


def place(config: CellConfig, keys: np.ndarray) -> np.ndarray:
    """The points of one drop per key, or the config's own layout in each."""
    points_m = np.empty((len(keys), config.num_ues + config.num_d2d, 2))
    if config.layout is None:
        sizes = config.num_ues, config.cell_radius_m, config.max_d2d_distance_m
        _place(len(keys), 20 * points_m.shape[1], keys, *sizes, points_m)
    else:
        points_m[:] = config.layout.points_m
    return points_m


def layout_of(config: CellConfig, points_m: np.ndarray) -> Layout:
    """One cell's points, shape (U + N, 2), as a layout."""
    pairs, ues = config.num_d2d, config.num_ues
    return Layout(points_m[:pairs].tolist(), points_m[ues:].tolist(), points_m[pairs:ues].tolist())


@over_cells
@lean
def _distances(
    start: int, stop: int, network: Network, points_m: np.ndarray, floor_m: float, out_m: np.ndarray
) -> None:
    ues = len(network.ues)
    for b in range(start, stop):
        points, out = points_m[b], out_m[b]
        for r, link in enumerate(network.links[0]):
            x, y = (
                (0.0, 0.0) if link.is_cellular else (points[ues + link.owner, 0], points[ues + link.owner, 1])
            )
            for t in range(ues):
                out[t, at(r)] = (points[t, 0] - x) ** 2 + (points[t, 1] - y) ** 2
    squares = out_m[start:stop].flat
    for j in range(len(squares)):
        squares[j] = max(math.sqrt(squares[j]), floor_m)


def distances_m(config: CellConfig, network: Network, points_m: np.ndarray) -> np.ndarray:
    """Shape (B, U, L): from each UE to each link's receiver."""
    out_m = np.empty((len(points_m), len(network.ues), network.links.shape[1]))
    _distances(len(out_m), out_m.size // len(out_m), network, points_m, config.min_distance_m, out_m)
    return out_m


def draw_strides_m(config: CellConfig, keys: np.ndarray) -> np.ndarray:
    """Each UE's move per step, shape (B, U, 2), in a uniform direction."""
    angle = 2 * np.pi * uniform(keys, HEADINGS, 0, (config.num_ues,))
    return config.speed_m_s * config.step_duration_s * np.stack([np.cos(angle), np.sin(angle)], axis=-1)


@over_cells
@lean
def _walk(start: int, stop: int, cell_m: float, points_m: np.ndarray, strides_m: np.ndarray) -> None:
    devices, ues = points_m.shape[1], strides_m.shape[1]
    for b in range(start, stop):
        points, strides = points_m[b], strides_m[b]
        for u in range(ues):
            dx, dy, tx, rx = strides[u, 0], strides[u, 1], u, (u + ues if u + ues < devices else u)
            tx_x = points[tx, 0] + dx
            tx_y = points[tx, 1] + dy
            rx_x = points[rx, 0] + dx
            rx_y = points[rx, 1] + dy
            if max(tx_x**2 + tx_y**2, rx_x**2 + rx_y**2) > cell_m**2:
                strides[u, 0], strides[u, 1] = -dx, -dy
            else:
                points[tx, 0], points[tx, 1], points[rx, 0], points[rx, 1] = tx_x, tx_y, rx_x, rx_y


def walk(config: CellConfig, points_m: np.ndarray, strides_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points and strides one step on. A pair walks together; a UE at the cell's edge turns back."""
    points_m, strides_m = points_m.copy(), strides_m.copy()
    _walk(len(points_m), points_m.shape[1], config.cell_radius_m, points_m, strides_m)
    return points_m, strides_m
