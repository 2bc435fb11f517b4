"""The placement of Zhou et al.: devices are uniform in one disc or square around the base station."""

import math
from typing import NamedTuple

import numpy as np

from d2d_gym.radio.draws import PLACES, child, uniform_at
from d2d_gym.radio.layout import Layout
from d2d_gym.radio.placement import Config, DevicePositions, Placement, Scenery
from d2d_gym.support.errors import InputError
from d2d_gym.support.jit import inline, no_alloc, over_batch

# Each area is the set of points within `cell_radius_m` of its centre, under this norm.
AREAS = {"disc": 2, "square": np.inf}
_ROUNDING = 1 + 1e-6


class Area(NamedTuple):
    """The shape of a cell, and the range of distances from a pair's transmitter to its receiver.

    With `by_distance`, that distance is uniformly distributed. Otherwise the receiver is uniform by area.
    """

    radius_m: float
    square: bool
    nearest_m: float
    farthest_m: float
    by_distance: bool


def area_of(config: Config) -> Area:
    reach_m = config.min_d2d_distance_m or 0.0, config.max_d2d_distance_m
    return Area(
        config.cell_radius_m, config.area == "square", *reach_m, config.min_d2d_distance_m is not None
    )


@inline
def _in_disc(key: np.uint64, attempt: int, radius_m: float) -> tuple[float, float]:
    reach_m = radius_m * math.sqrt(uniform_at(key, 2 * attempt))
    angle = 2 * math.pi * uniform_at(key, 2 * attempt + 1)
    return reach_m * math.cos(angle), reach_m * math.sin(angle)


@inline
def squared_reach(x: float, y: float, square: bool) -> float:
    """Return the squared radius of the smallest disc or square around the origin that contains (x, y)."""
    return max(x * x, y * y) if square else x * x + y * y


@inline
def receiver_offset(key: np.uint64, attempt: int, area: Area) -> tuple[float, float]:
    """Draw a receiver's position relative to its transmitter."""
    farthest_m = min(area.farthest_m, 3 * area.radius_m)  # no two points of a cell are farther apart
    draw = uniform_at(key, 2 * attempt)
    angle = 2 * math.pi * uniform_at(key, 2 * attempt + 1)
    reach_m = area.nearest_m + (farthest_m - area.nearest_m) * (draw if area.by_distance else math.sqrt(draw))
    return reach_m * math.cos(angle), reach_m * math.sin(angle)


@over_batch
@no_alloc
def _place(
    start: int, stop: int, keys: np.ndarray, ues: int, pairs: int, area: Area, points_m: np.ndarray
) -> None:
    """Place transmitters uniformly in the area. Each receiver is redrawn until it is inside and in range."""
    cell_m = area.radius_m
    # If the cell is the smaller disc, receivers are drawn from it. That accepts over a third of the draws.
    draws_from_cell = area.farthest_m > cell_m and not (area.square or area.by_distance)
    for b in range(start, stop):
        key = child(keys[b], PLACES)
        points = points_m[b]
        for u in range(ues):
            if area.square:
                points[u, 0] = (2 * uniform_at(child(key, u), 0) - 1) * cell_m
                points[u, 1] = (2 * uniform_at(child(key, u), 1) - 1) * cell_m
            else:
                points[u, 0], points[u, 1] = _in_disc(child(key, u), 0, cell_m)
        for u in range(ues, ues + pairs):
            tx_x, tx_y = points[u - ues, 0], points[u - ues, 1]
            attempt = 0
            inside = False
            while not inside:
                if draws_from_cell:
                    x, y = _in_disc(child(key, u), attempt, cell_m)
                    inside = (x - tx_x) ** 2 + (y - tx_y) ** 2 <= area.farthest_m**2
                else:
                    dx, dy = receiver_offset(child(key, u), attempt, area)
                    x, y = tx_x + dx, tx_y + dy
                    inside = squared_reach(x, y, area.square) <= cell_m**2
                attempt += 1
            points[u, 0] = x
            points[u, 1] = y


def check_distances(config: Config) -> None:
    """Check that the distance settings are consistent with each other and with the cell radius."""
    for name in ("max_d2d_distance_m", "cell_radius_m"):
        if config.min_distance_m > getattr(config, name):
            raise InputError(
                f"min_distance_m ({config.min_distance_m:g}) is above {name} ({getattr(config, name):g}). "
                f"Reduce min_distance_m, or increase {name}."
            )
    nearest_m = config.min_d2d_distance_m
    most_m = min(config.max_d2d_distance_m, config.cell_radius_m / 2)
    if nearest_m is not None and nearest_m > most_m:
        raise InputError(
            f"min_d2d_distance_m is {nearest_m:g}, but it cannot exceed max_d2d_distance_m or half of "
            f"cell_radius_m. Use at most {most_m:g}, or increase those settings."
        )


def _reach_m(config: Config, layout: Layout, centre_m: np.ndarray) -> float:
    return float(np.linalg.norm(layout.points_m - centre_m, AREAS[config.area], axis=1).max())


def centres_of(config: Config, layout: Layout) -> np.ndarray:
    """Return the centres of a layout's cells, shape (S, 2).

    A layout of only D2D pairs that does not fit in a cell at the origin is centred on its bounding box.
    """
    centres_m = np.array(layout.stations_m or [(0.0, 0.0)])
    if (
        layout.stations_m
        or layout.cellular_m
        or _reach_m(config, layout, centres_m) <= config.cell_radius_m * _ROUNDING
    ):
        return centres_m
    return (layout.points_m.min(axis=0) + layout.points_m.max(axis=0))[None] / 2


class SingleCell(Placement):
    """Transmitters are uniform in the cell, and each receiver lies inside it, near its transmitter."""

    reads = ("cell_radius_m", "area", "min_d2d_distance_m", "max_d2d_distance_m")

    def place(self, config: Config, keys: np.ndarray) -> DevicePositions:
        ues = config.num_ues
        points_m = np.zeros((len(keys), ues + config.gains_shape[1], 2))
        _place(len(keys), 20 * points_m.shape[1], keys, ues, config.num_d2d, area_of(config), points_m)
        return DevicePositions(points_m)

    def check(self, config: Config) -> None:
        check_distances(config)
        if config.layout is None and config.num_sites > 1:
            raise InputError(
                f'num_sites is {config.num_sites}, but placement="uniform" supports only one cell. Use '
                'placement="hex-cells" or "hex-downlink", or a layout with that many base stations.'
            )
        # With several base stations the cells have no defined shape, so there is no boundary to check.
        if (layout := config.layout) is None or len(centres_m := centres_of(config, layout)) > 1:
            return
        has_station = layout.cellular_m or layout.stations_m
        reach_m = _reach_m(config, layout, centres_m)
        if reach_m > config.cell_radius_m * _ROUNDING and (has_station or config.speed_m_s):
            centre = "the base station" if has_station else "the layout's centre"
            raise InputError(
                f"The layout has a UE {reach_m:g} m from {centre} at ({centres_m[0, 0]:g}, "
                f"{centres_m[0, 1]:g}), outside the cell radius of {config.cell_radius_m:g} m. Move the UE, "
                "or increase cell_radius_m."
            )

    def scenery(self, config: Config, layout: Layout) -> Scenery:
        turns = (np.arange(4) + 0.5) / 4 if config.area == "square" else np.arange(120) / 120
        corners = np.stack([np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)], axis=-1)
        return Scenery(centres_of(config, layout)[:, None] + corners * config.cell_radius_m / corners.max())
