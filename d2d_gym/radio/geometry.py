"""Where devices stand, and how they walk.

Points have shape (B, U + N, 2): every UE's transmitter, then the pairs' receivers. The base station is at
the origin.
"""

import math

import numpy as np

from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.draws import HEADINGS, PLACES, child, uniform, uniform_at
from d2d_gym.radio.layout import Layout
from d2d_gym.support.jit import inline, lean
from d2d_gym.support.threads import run_batch


@inline
def _in_disc(key: np.uint64, attempt: int, radius_m: float) -> tuple[float, float]:
    reach_m = radius_m * math.sqrt(uniform_at(key, 2 * attempt))
    angle = 2 * math.pi * uniform_at(key, 2 * attempt + 1)
    return reach_m * math.cos(angle), reach_m * math.sin(angle)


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
        run_batch(_place, len(keys), 10 * points_m[0].size, keys, *sizes, points_m)
    else:
        points_m[:] = config.layout.points_m
    return points_m


def layout_of(config: CellConfig, points_m: np.ndarray) -> Layout:
    """One cell's points, shape (U + N, 2), as a layout."""
    pairs, ues = config.num_d2d, config.num_ues
    return Layout(points_m[:pairs].tolist(), points_m[ues:].tolist(), points_m[pairs:ues].tolist())


@lean
def _distances(points_m: np.ndarray, floor_m: float, out_m: np.ndarray) -> None:
    count, ues, links = out_m.shape
    for b in range(count):
        for t in range(ues):
            x, y = points_m[b, t, 0], points_m[b, t, 1]
            for r in range(links - 1):
                dx, dy = x - points_m[b, ues + r, 0], y - points_m[b, ues + r, 1]
                out_m[b, t, r] = max(math.sqrt(dx * dx + dy * dy), floor_m)
            out_m[b, t, links - 1] = max(math.sqrt(x * x + y * y), floor_m)


def distances_m(config: CellConfig, points_m: np.ndarray) -> np.ndarray:
    """Shape (B, U, L): from each transmitter to each pair's receiver, then to the base station."""
    out_m = np.empty((len(points_m), config.num_ues, config.num_d2d + 1))
    _distances(points_m, config.min_distance_m, out_m)
    return out_m


def draw_strides_m(config: CellConfig, keys: np.ndarray) -> np.ndarray:
    """Each UE's move per step, shape (B, U, 2), in a uniform direction."""
    angle = 2 * np.pi * uniform(keys, HEADINGS, 0, (config.num_ues,))
    return config.speed_m_s * config.step_duration_s * np.stack([np.cos(angle), np.sin(angle)], axis=-1)


def walk(config: CellConfig, points_m: np.ndarray, strides_m: np.ndarray) -> None:
    """Move every UE one step, in place. A pair walks together; a UE at the cell's edge turns back."""
    pairs, ues = config.num_d2d, config.num_ues
    owner = np.r_[:ues, :pairs]
    moved_m = points_m + strides_m[:, owner]
    outside = np.linalg.norm(moved_m, axis=-1) > config.cell_radius_m
    blocked = outside[:, :ues].copy()
    blocked[:, :pairs] |= outside[:, ues:]
    strides_m[blocked] *= -1
    np.copyto(points_m, moved_m, where=~blocked[:, owner, None])
