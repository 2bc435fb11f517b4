"""The hexagonal downlink of Nasir and Guo (2020): user placement and mobility.

Each link is modelled as a pair. Its transmitter is a site, which all users of that cell share.
"""

import math

import numpy as np

from d2d_gym.radio.draws import HEADINGS, PLACES, child, uniform, uniform_at
from d2d_gym.radio.hexagons import hexagon_reach_m, hexagon_scenery, in_hexagon, sites_m
from d2d_gym.radio.layout import Layout
from d2d_gym.radio.motion import Motion, directions
from d2d_gym.radio.placement import Config, DevicePositions, Placement, Scenery
from d2d_gym.support.errors import InputError
from d2d_gym.support.jit import inline, kernel, no_alloc, over_batch


@inline
def _outside_m(x: float, y: float, nearest_m: float, radius_m: float) -> float:
    """Return how far the point (x, y), relative to its site, lies outside the area open to users."""
    return max(hexagon_reach_m(x, y) - radius_m, nearest_m - math.sqrt(x * x + y * y), 0.0)


@over_batch
@no_alloc
def _place(
    start: int,
    stop: int,
    keys: np.ndarray,
    sites: np.ndarray,
    nearest_m: float,
    radius_m: float,
    points_m: np.ndarray,
    devices: np.ndarray,
) -> None:
    users = points_m.shape[1] // 2
    for b in range(start, stop):
        key = child(keys[b], PLACES)
        points = points_m[b]
        for u in range(users):
            site = int(len(sites) * uniform_at(child(key, u), 0))
            attempt = 0
            x, y = 0.0, 0.0
            while attempt == 0 or x * x + y * y < nearest_m**2:
                x, y = in_hexagon(child(key, users + u), attempt, radius_m)
                attempt += 1
            points[u, 0], points[u, 1] = sites[site, 0], sites[site, 1]
            points[users + u, 0] = sites[site, 0] + x
            points[users + u, 1] = sites[site, 1] + y
            devices[b, u] = users + site
            devices[b, users + u] = u


class HexDownlink(Placement):
    """DevicePositions each user uniformly in a random cell, so loads are unequal and a cell may be empty."""

    reads = ("num_sites", "cell_radius_m", "min_d2d_distance_m")
    shares_devices = True

    def place(self, config: Config, keys: np.ndarray) -> DevicePositions:
        shape = len(keys), 2 * config.num_d2d
        points_m = np.empty((*shape, 2))
        devices = np.empty(shape, np.int64)
        cell = sites_m(config), config.min_d2d_distance_m or 0.0, config.cell_radius_m
        _place(len(keys), 40 * shape[1], keys, *cell, points_m, devices)
        return DevicePositions(points_m, devices)

    def check(self, config: Config) -> None:
        if config.num_cellular and config.layout is None:
            raise InputError(
                f'num_cellular is {config.num_cellular}, but placement="hex-downlink" models every link as a '
                "D2D pair. Set num_cellular=0, and give the number of users as num_d2d."
            )
        if (config.min_d2d_distance_m or 0) > config.cell_radius_m / 2:
            raise InputError(
                f"min_d2d_distance_m is {config.min_d2d_distance_m:g}; use at most half of cell_radius_m, "
                f"which is {config.cell_radius_m:g}."
            )

    def num_senders(self, config: Config) -> int:
        return int(min(config.num_sites, config.num_d2d))

    def scenery(self, config: Config, layout: Layout) -> Scenery:
        return hexagon_scenery(config)


@over_batch
@no_alloc
def _walk(
    start: int,
    stop: int,
    ues: int,
    nearest_m: float,
    radius_m: float,
    points_m: np.ndarray,
    strides_m: np.ndarray,
) -> None:
    for b in range(start, stop):
        points = points_m[b]
        strides = strides_m[b]
        for u in range(len(strides)):
            rx = points[ues + u]
            dx = strides[u, 0]
            dy = strides[u, 1]
            x, y = rx[0] - points[u, 0], rx[1] - points[u, 1]
            if _outside_m(x + dx, y + dy, nearest_m, radius_m) > _outside_m(x, y, nearest_m, radius_m):
                strides[u, 0] = -dx
                strides[u, 1] = -dy
            else:
                rx[0], rx[1] = rx[0] + dx, rx[1] + dy


@kernel
def _most_links_at_a_receiver(devices: np.ndarray, pairs: int) -> int:
    return max([np.bincount(drop)[drop[-pairs:]].max() for drop in devices])


class ReceiversWalk(Motion):
    """Only receivers walk, each at a random speed of up to `speed_m_s`. They turn back at the cell edge."""

    reads = ("cell_radius_m", "min_d2d_distance_m")

    def __init__(self, config: Config, keys: np.ndarray, places: DevicePositions) -> None:
        super().__init__(config, keys, places)
        devices = np.arange(2 * config.num_d2d)[None] if places.devices is None else places.devices
        if _most_links_at_a_receiver(devices, config.num_d2d) > 1:
            raise InputError(
                'mobility="receivers-walk" moves each receiver independently, but one receiving device also '
                "belongs to another link. Set speed_m_s=0, or pass a mobility function."
            )
        heading, share = uniform(keys, HEADINGS, 0, (2, config.num_d2d)).swapaxes(0, 1)
        self._strides_m = config.speed_m_s * config.step_duration_s * share[..., None] * directions(heading)

    def _next(self, step: int) -> DevicePositions:
        config = self._config
        points_m = self.places.points_m.copy()
        self._strides_m = self._strides_m.copy()
        cell = config.num_ues, config.min_d2d_distance_m or 0.0, config.cell_radius_m
        _walk(len(points_m), points_m.shape[1], *cell, points_m, self._strides_m)
        return DevicePositions(points_m, self.places.devices)
