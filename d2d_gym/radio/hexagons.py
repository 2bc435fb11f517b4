"""A grid of hexagonal cells with corners pointing up and down, and the placement of UEs on that grid."""

import functools
import math

import numpy as np

from d2d_gym.radio.draws import PLACES, child, uniform_at
from d2d_gym.radio.layout import Layout
from d2d_gym.radio.placement import Config, DevicePositions, Placement, Scenery
from d2d_gym.radio.single_cell import Area, area_of, check_distances, receiver_offset
from d2d_gym.support.errors import InputError
from d2d_gym.support.jit import inline, no_alloc, over_batch

_ROOT_3 = math.sqrt(3)
# A site's neighbours at 0, 60, ... 300 degrees, in steps along the directions of 0 and 60 degrees.
_NEIGHBOURS = ((1, 0), (0, 1), (-1, 1), (-1, 0), (0, -1), (1, -1))
_STEPS = _ROOT_3 * np.array([[1, 0], [0.5, _ROOT_3 / 2]])


@functools.lru_cache(16)
def _unit_sites(count: int) -> np.ndarray:
    order = [(0, 0)]
    listed = {(0, 0)}
    for i, j in order:
        if len(order) >= count:
            break
        order += (new := [site for di, dj in _NEIGHBOURS if (site := (i + di, j + dj)) not in listed])
        listed.update(new)
    return np.array(order[:count]) @ _STEPS


def sites_m(config: Config) -> np.ndarray:
    """Return the positions of the sites, shape (S, 2), in breadth-first order from the origin."""
    return config.cell_radius_m * _unit_sites(config.num_sites)


def image_shifts_m(config: Config) -> np.ndarray:
    """Return the offsets of the grid and its six wrap-around copies, shape (7, 2)."""
    rings = round((math.sqrt(12 * config.num_sites - 3) - 3) / 6)
    if 1 + 3 * rings * (rings + 1) != config.num_sites:
        raise InputError(
            f"num_sites is {config.num_sites}, but wrap-around needs whole rings of cells; use 1, 7, 19, 37, "
            "61, 91 and so on, or set wrap_around=False."
        )
    near = np.array(_NEIGHBOURS)
    turned = (rings + 1) * near + rings * np.roll(near, -1, axis=0)
    return config.cell_radius_m * np.vstack([(0, 0), turned]) @ _STEPS


@inline
def in_hexagon(key: np.uint64, attempt: int, radius_m: float) -> tuple[float, float]:
    """Draw a uniform point in the hexagon around the origin, by choosing one of its three rhombi."""
    angle = math.pi / 2 + 2 * math.pi / 3 * math.floor(3 * uniform_at(key, 3 * attempt))
    other = angle + 2 * math.pi / 3
    a_m = radius_m * uniform_at(key, 3 * attempt + 1)
    b_m = radius_m * uniform_at(key, 3 * attempt + 2)
    return a_m * math.cos(angle) + b_m * math.cos(other), a_m * math.sin(angle) + b_m * math.sin(other)


@inline
def hexagon_reach_m(x: float, y: float) -> float:
    """Return the radius of the smallest hexagon around the origin that contains the point."""
    return max(2 * abs(x) / _ROOT_3, abs(y) + abs(x) / _ROOT_3)


def hexagon_scenery(config: Config) -> Scenery:
    angles = np.pi / 2 + np.pi / 3 * np.arange(6)
    corners_m = config.cell_radius_m * np.stack([np.cos(angles), np.sin(angles)], axis=-1)
    return Scenery(sites_m(config)[:, None] + corners_m, sites_m=sites_m(config))


@over_batch
@no_alloc
def _place(
    start: int, stop: int, keys: np.ndarray, homes_m: np.ndarray, pairs: int, area: Area, points_m: np.ndarray
) -> None:
    ues = len(homes_m)
    for b in range(start, stop):
        key = child(keys[b], PLACES)
        points = points_m[b]
        for u in range(ues):
            x, y = in_hexagon(child(key, u), 0, area.radius_m)
            points[u, 0] = homes_m[u, 0] + x
            points[u, 1] = homes_m[u, 1] + y
        for u in range(pairs):
            dx, dy = receiver_offset(child(key, ues + u), 0, area)
            points[ues + u, 0], points[ues + u, 1] = points[u, 0] + dx, points[u, 1] + dy


class HexCells(Placement):
    """Repeats the cell of Zhou et al. on a hexagonal grid.

    The pairs are divided evenly among the cells. A pair's receiver may lie outside its transmitter's cell.
    """

    reads = ("num_sites", "cell_radius_m", "min_d2d_distance_m", "max_d2d_distance_m")

    def place(self, config: Config, keys: np.ndarray) -> DevicePositions:
        pairs = config.num_d2d
        ues = config.num_ues
        sites = sites_m(config)
        shares = [np.arange(count) * len(sites) // max(count, 1) for count in (pairs, config.num_cellular)]
        points_m = np.empty((len(keys), ues + config.gains_shape[1], 2))
        points_m[:, ues + pairs :] = sites if config.num_cellular else 0
        _place(len(keys), 40 * ues, keys, sites[np.concatenate(shares)], pairs, area_of(config), points_m)
        return DevicePositions(points_m)

    def check(self, config: Config) -> None:
        check_distances(config)

    def scenery(self, config: Config, layout: Layout) -> Scenery:
        return hexagon_scenery(config)
