"""The urban V2X model of Liang, Ye and Li (2019): cars on a grid of streets, and its path losses.

Car k has one V2V link, a pair, to its nearest car. It also sends to the base station as cellular UE k.
"""

import math

import numpy as np

from d2d_gym.radio.draws import PLACES, uniform
from d2d_gym.radio.layout import Layout
from d2d_gym.radio.paths import Paths
from d2d_gym.radio.placement import Config, Placement, Places, Scenery
from d2d_gym.support.errors import InputError
from d2d_gym.support.jit import lean, over_batch
from d2d_gym.support.units import LIGHT_SPEED_M_S

_MAP_M, _BLOCK_M = np.array([375.0, 649.0]), np.array([125.0, 216.5])
CORNER_M, CENTRE_M = (375.0, 649.5), (187.5, 324.75)
# Cars head south, north, west and east in turn. For each heading: the axis that its six lanes lie across.
_ACROSS = np.array([0, 0, 1, 1])
_FROM_KERB_M = np.array([[-2.625, -0.875], [0.875, 2.625], [0.875, 2.625], [-2.625, -0.875]])
_KERBS = np.array([1, 0, 0, 1])[:, None] + np.arange(3)
_LANES_M = ((_KERBS * _BLOCK_M[_ACROSS, None])[..., None] + _FROM_KERB_M[:, None]).reshape(4, 6)

_CAR_HEIGHT_M, _STATION_HEIGHT_M, _SAME_STREET_M, _SAME_CAR_DB = 1.5, 25.0, 7.0, 50.0
# The antennas of both ends, less the receiver's noise figure.
_INTO_CAR_DB, _INTO_STATION_DB = 3 + 3 - 9, 3 + 8 - 5


@over_batch
@lean
def _find_nearest(start: int, stop: int, cars_m: np.ndarray, nearest: np.ndarray) -> None:
    for b in range(start, stop):
        for car in range(nearest.shape[1]):
            least = np.inf
            for other in range(cars_m.shape[1]):
                dx, dy = cars_m[b, other, 0] - cars_m[b, car, 0], cars_m[b, other, 1] - cars_m[b, car, 1]
                if other != car and dx * dx + dy * dy < least:
                    least, nearest[b, car] = dx * dx + dy * dy, other


class Streets(Placement):
    """Each car is uniform on one of the six lanes of its heading. The base station is at `station_m`."""

    shares_devices = True

    def __init__(self, station_m: tuple[float, float]) -> None:
        self._station_m = station_m

    def num_senders(self, config: Config) -> int:
        return int(max(config.num_d2d, config.num_cellular))

    def place(self, config: Config, keys: np.ndarray) -> Places:
        pairs, cars = config.num_d2d, max(self.num_senders(config), 2)
        lane, along = np.moveaxis(uniform(keys, PLACES, 0, (cars, 2)), -1, 0)
        heading = np.arange(cars) % 4
        is_across = _ACROSS[heading, None] == np.arange(2)
        lanes_m = _LANES_M[heading, (6 * lane).astype(int)]
        cars_m = np.where(is_across, lanes_m[..., None], along[..., None] * _MAP_M)
        nearest = np.empty((len(keys), pairs), np.int64)
        _find_nearest(len(keys), pairs * cars, np.ascontiguousarray(cars_m), nearest)
        devices = np.hstack([np.tile(np.r_[:pairs, : config.num_cellular], (len(keys), 1)), nearest])
        station_m = np.tile(self._station_m, (len(keys), min(config.num_cellular, 1), 1))
        return Places(np.hstack([np.take_along_axis(cars_m, devices[..., None], 1), station_m]), devices)

    def check(self, config: Config) -> None:
        if config.num_sites > 1 and config.layout is None:
            raise InputError(f"num_sites is {config.num_sites}, but the streets have one; leave it out.")

    def scenery(self, config: Config, layout: Layout) -> Scenery:
        is_across = (_ACROSS[:, None] == np.arange(2))[:, None, None]
        ends_m = np.where(is_across, _LANES_M[..., None, None], np.array([[0], [1]]) * _MAP_M)
        return Scenery(roads_m=ends_m.reshape(-1, 2, 2))


def v2v_loss_db(offset_m: np.ndarray, carrier_ghz: float, far_height_m: float) -> np.ndarray:
    """Return the loss of WINNER+ B1 between cars that are `offset_m` (..., 2) apart along the streets.

    `far_height_m` is the antenna height that counts beyond the breakpoint.
    """
    log_f = math.log10(carrier_ghz / 5)
    break_m = 4 * (_CAR_HEIGHT_M - 1) ** 2 * carrier_ghz * 1e9 / LIGHT_SPEED_M_S

    def in_sight_db(distance_m: np.ndarray) -> np.ndarray:
        log_d = np.log10(np.maximum(distance_m, min(3, break_m)))
        far_db = 40 * log_d + 9.45 - 34.6 * math.log10(far_height_m) + 2.7 * log_f
        return np.where(distance_m < break_m, 22.7 * log_d + 41 + 20 * log_f, far_db)

    legs_m = abs(np.moveaxis(offset_m, -1, 0))
    exponent, side_m = np.maximum(2.8 - 0.0024 * legs_m[::-1], 1.84), np.maximum(legs_m[::-1], 1)
    round_corner_db = in_sight_db(legs_m) + 20 + exponent * (10 * np.log10(side_m) - 12.5) + 3 * log_f
    straight_db = np.where(legs_m.any(axis=0), in_sight_db(np.hypot(*legs_m) + 0.001), _SAME_CAR_DB)
    return np.where(legs_m.min(axis=0) < _SAME_STREET_M, straight_db, round_corner_db.min(axis=0))


def v2i_loss_db(distance_m: np.ndarray) -> np.ndarray:
    """Return the loss from a car to the base station: 3GPP TR 36.885."""
    return 128.1 + 37.6 * np.log10(np.hypot(distance_m, _STATION_HEIGHT_M - _CAR_HEIGHT_M) / 1000)


def v2v_gain(far_height_m: float, paths: Paths) -> np.ndarray:
    tx_m, rx_m = paths.ends_m
    loss_db = v2v_loss_db(rx_m - tx_m, paths.config.carrier_ghz, far_height_m)
    return paths.shadowed(10 ** ((_INTO_CAR_DB - loss_db) / 10), spread_db=3.0)


def v2i_gain(paths: Paths) -> np.ndarray:
    return paths.shadowed(10 ** ((_INTO_STATION_DB - v2i_loss_db(paths.distance_m)) / 10), spread_db=8.0)
