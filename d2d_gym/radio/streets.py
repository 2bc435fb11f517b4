"""The urban V2X model of Liang, Ye and Li (2019): cars on a street grid, and their path-loss models.

Car k has one V2V link (a D2D pair) to its nearest car, and transmits to the base station as cellular UE k.
"""

import math

import numpy as np

from d2d_gym.radio.draws import PLACES, uniform
from d2d_gym.radio.layout import Layout
from d2d_gym.radio.motion import Motion
from d2d_gym.radio.paths import Paths
from d2d_gym.radio.placement import Config, DevicePositions, Placement, Scenery
from d2d_gym.support.elementary import from_db, log10
from d2d_gym.support.errors import InputError
from d2d_gym.support.jit import inline, kernel, no_alloc, over_batch, subroutine
from d2d_gym.support.units import LIGHT_SPEED_M_S

_MAP_M = np.array([375.0, 649.0])
_BLOCK_M = np.array([125.0, 216.5])
CORNER_M = (375.0, 649.5)
CENTRE_M = (187.5, 324.75)
# Cars head south, north, west and east in turn. This is the axis perpendicular to each heading.
_ACROSS = np.array([0, 0, 1, 1])
_HEADINGS = np.array([[0.0, -1.0], [0.0, 1.0], [-1.0, 0.0], [1.0, 0.0]])
_FROM_KERB_M = np.array([[-2.625, -0.875], [0.875, 2.625], [0.875, 2.625], [-2.625, -0.875]])
_KERBS = np.array([1, 0, 0, 1])[:, None] + np.arange(3)
_LANES_M = ((_KERBS * _BLOCK_M[_ACROSS, None])[..., None] + _FROM_KERB_M[:, None]).reshape(4, 6)

_CAR_HEIGHT_M = 1.5
_STATION_HEIGHT_M = 25.0
_SAME_STREET_M = 7.0
_SAME_CAR_DB = 50.0
# The antenna gains of both ends, minus the receiver's noise figure.
_INTO_CAR_DB = 3 + 3 - 9
_INTO_STATION_DB = 3 + 8 - 5


@subroutine
def _nearest(cars_m: np.ndarray, car: int) -> int:
    min_square = np.inf
    nearest = 0
    for other in range(len(cars_m)):
        square = (cars_m[other, 0] - cars_m[car, 0]) ** 2 + (cars_m[other, 1] - cars_m[car, 1]) ** 2
        if other != car and square < min_square:
            min_square = square
            nearest = other
    return nearest


@over_batch
@kernel
def _place(
    start: int,
    stop: int,
    drawn: np.ndarray,
    pairs: int,
    common_lane: bool,
    points_m: np.ndarray,
    devices: np.ndarray,
) -> None:
    """Place each car from two uniform draws in `drawn` (B, cars, 2), and assign each point to its car."""
    cars_m = np.empty(drawn.shape[1:])
    ues = devices.shape[1] - pairs
    for b in range(start, stop):
        for car in range(len(cars_m)):
            heading = car % 4
            across = _ACROSS[car % 4]
            cars_m[car, across] = _LANES_M[heading, int(6 * drawn[b, car - heading * common_lane, 0])]
            cars_m[car, 1 - across] = drawn[b, car, 1] * _MAP_M[1 - across]
        for p in range(devices.shape[1]):
            car = devices[b, p] = p if p < pairs else p - pairs if p < ues else _nearest(cars_m, p - ues)
            points_m[b, p, 0], points_m[b, p, 1] = cars_m[car, 0], cars_m[car, 1]


class Streets(Placement):
    """DevicePositions each car uniformly on the six lanes of its heading. The base station is at `station_m`.

    With `common_lane`, each group of four cars shares one lane index, so its cars seldom share a street.
    """

    shares_devices = True

    def __init__(self, station_m: tuple[float, float], common_lane: bool) -> None:
        self._station_m = station_m
        self._common_lane = common_lane

    def num_senders(self, config: Config) -> int:
        return int(max(config.num_d2d, config.num_cellular))

    def place(self, config: Config, keys: np.ndarray) -> DevicePositions:
        pairs = config.num_d2d
        ues = config.num_ues
        cars = max(self.num_senders(config), 2)
        points_m = np.empty((len(keys), ues + config.gains_shape[1], 2))
        points_m[:, ues + pairs :] = self._station_m
        devices = np.empty((len(keys), ues + pairs), np.int64)
        drawn = uniform(keys, PLACES, 0, (cars, 2))
        _place(len(keys), pairs * cars, drawn, pairs, self._common_lane, points_m, devices)
        return DevicePositions(points_m, devices)

    def check(self, config: Config) -> None:
        if config.num_sites > 1 and config.layout is None:
            raise InputError(
                f"num_sites is {config.num_sites}, but the street grid has one base station. Set num_sites=1."
            )

    def scenery(self, config: Config, layout: Layout) -> Scenery:
        is_across = (_ACROSS[:, None] == np.arange(2))[:, None, None]
        ends_m = np.where(is_across, _LANES_M[..., None, None], np.array([[0], [1]]) * _MAP_M)
        return Scenery(roads_m=ends_m.reshape(-1, 2, 2))


class Drive(Motion):
    """Every car drives along its lane at `speed_m_s`, and turns back at the edge of the map."""

    sets_doppler = False  # one speed gives one Doppler shift

    def __init__(self, config: Config, keys: np.ndarray, places: DevicePositions) -> None:
        super().__init__(config, keys, places)
        assert places.devices is not None
        self._start = places
        self._strides_m = config.speed_m_s * config.step_duration_s * _HEADINGS[places.devices % 4]

    def _next(self, step: int) -> DevicePositions:
        points_m = self._start.points_m.copy()
        cars_m = points_m[:, : self._strides_m.shape[1]]
        folded_m = _MAP_M - abs((cars_m + step * self._strides_m) % (2 * _MAP_M) - _MAP_M)
        np.copyto(cars_m, folded_m, where=self._strides_m != 0)
        return self._start._replace(points_m=points_m)


@inline
def _in_sight_db(distance_m: float, carrier_ghz: float, far_height_m: float) -> float:
    log_f = log10(carrier_ghz / 5)
    break_m = 4 * (_CAR_HEIGHT_M - 1) ** 2 * carrier_ghz * 1e9 / LIGHT_SPEED_M_S
    if distance_m < break_m:
        return 22.7 * log10(max(distance_m, 3.0)) + 41 + 20 * log_f
    return 40 * log10(distance_m) + 9.45 - 34.6 * log10(far_height_m) + 2.7 * log_f


@inline
def _round_corner_db(main_m: float, side_m: float, carrier_ghz: float, far_height_m: float) -> float:
    turn_db = 20 + max(2.8 - 0.0024 * side_m, 1.84) * (10 * log10(side_m) - 12.5) + 3 * log10(carrier_ghz / 5)
    return _in_sight_db(main_m, carrier_ghz, far_height_m) + turn_db


@inline
def v2v_loss_db(dx_m: float, dy_m: float, carrier_ghz: float, far_height_m: float) -> float:
    """Return the WINNER+ B1 loss between two cars that are `dx_m` and `dy_m` apart along the street axes.

    `far_height_m` is the antenna height that is used beyond the breakpoint.
    """
    parameters = carrier_ghz, far_height_m
    if dx_m == dy_m == 0:
        return _SAME_CAR_DB
    if min(dx_m, dy_m) < _SAME_STREET_M:
        return _in_sight_db(math.hypot(dx_m, dy_m) + 0.001, *parameters)
    return min(_round_corner_db(dx_m, dy_m, *parameters), _round_corner_db(dy_m, dx_m, *parameters))


@over_batch
@no_alloc
def _v2v_gains(
    start: int,
    stop: int,
    parameters: tuple[float, float],
    tx_m: np.ndarray,
    rx_m: np.ndarray,
    gain: np.ndarray,
) -> None:
    tx = tx_m[start:stop].flat
    rx = rx_m[start:stop].flat
    out = gain[start:stop].flat
    for j in range(len(out)):
        loss_db = v2v_loss_db(abs(rx[2 * j] - tx[2 * j]), abs(rx[2 * j + 1] - tx[2 * j + 1]), *parameters)
        out[j] = from_db(_INTO_CAR_DB - loss_db)


def v2i_loss_db(distance_m: np.ndarray) -> np.ndarray:
    """Return the loss from a car to the base station: 3GPP TR 36.885."""
    return 128.1 + 37.6 * np.log10(np.hypot(distance_m, _STATION_HEIGHT_M - _CAR_HEIGHT_M) / 1000)


def v2v_gain(far_height_m: float, paths: Paths) -> np.ndarray:
    tx_m, rx_m = paths.ends_m
    gain = np.empty(tx_m.shape[:-1])
    _v2v_gains(len(gain), 5 * gain[0].size, (paths.config.carrier_ghz, far_height_m), tx_m, rx_m, gain)
    return paths.shadowed(gain, spread_db=3.0)


def v2i_gain(paths: Paths) -> np.ndarray:
    return paths.shadowed(10 ** ((_INTO_STATION_DB - v2i_loss_db(paths.distance_m)) / 10), spread_db=8.0)
