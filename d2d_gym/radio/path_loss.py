"""Path-loss models. Each maps distances to mean power gains, shadowing included."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from math import log10 as exact_log10
from typing import Any, NamedTuple

import numpy as np

from d2d_gym.radio.draws import LINE_OF_SIGHT, SHADOWING, normal, uniform
from d2d_gym.support.elementary import LN2, exp2, from_db, log10
from d2d_gym.support.errors import InputError, reference_to
from d2d_gym.support.jit import inline, lean, over_batch

LIGHT_SPEED_M_S = 3e8
_BS_HEIGHT_M, _UE_HEIGHT_M, _UE_EFFECTIVE_HEIGHT_M = 25.0, 1.5, 0.8
_ITU_ANTENNA_DB = 2.5


class Site(NamedTuple):
    """The settings that path-loss models read. A `shadowing_db` of -1 asks for the model's own."""

    carrier_ghz: float
    exponent: float
    reference_loss_db: float
    shadowing_db: float


class LargeScaleDraws:
    """The draws that last an episode, for the paths from each UE to each receiver: shape (B, U, L).

    `direct` (U, L) tells which of those paths lead to the UE's own receiver.
    """

    def __init__(self, keys: np.ndarray, direct: np.ndarray, stations: np.ndarray) -> None:
        self._keys, self.direct, self._stations = keys, direct, stations

    @cached_property
    def sight(self) -> np.ndarray:
        """Uniform draws. A path has line of sight while its draw is below the probability of that."""
        return uniform(self._keys, LINE_OF_SIGHT, 0, self.direct.shape)

    @cached_property
    def shadow(self) -> np.ndarray:
        """Standard normal draws, for the shadowing."""
        return normal(self._keys, SHADOWING, 0, self.direct.shape)

    @cached_property
    def of_uplinks(self) -> "LargeScaleDraws":
        """The draws of the paths that end at a base station."""
        own = LargeScaleDraws(self._keys, self.direct.take(self._stations, axis=1), self._stations)
        own.sight = self.sight.take(self._stations, axis=2)
        own.shadow = self.shadow.take(self._stations, axis=2)
        return own


PathLoss = str | Callable[[np.ndarray], np.ndarray]
Model = Callable[[Site, np.ndarray, LargeScaleDraws], np.ndarray]


@inline
def los_probability(distance_m: float, decay_m: float) -> float:
    near = exp2(max(distance_m * (-1.0 / (decay_m * LN2)), -900.0))
    return min(18.0 / distance_m, 1.0) * (1.0 - near) + near


@inline
def urban_macro(distance_m: float, carrier_ghz: float, sight: float) -> tuple[float, float]:
    """Return the loss and its spread in dB from a UE to the base station: 3GPP TR 38.901, urban macro."""
    rise_m, los = _BS_HEIGHT_M - _UE_HEIGHT_M, sight < los_probability(distance_m, 63.0)
    log_slant = 0.5 * log10(max(distance_m, 10.0) ** 2 + rise_m**2)
    carrier_db = 20 * exact_log10(carrier_ghz)
    break_m = 4 * (_BS_HEIGHT_M - 1) * (_UE_HEIGHT_M - 1) * carrier_ghz * 1e9 / LIGHT_SPEED_M_S
    far_db = 40 * log_slant - 9 * exact_log10(break_m**2 + rise_m**2)
    los_db = 28 + carrier_db + (22 * log_slant if distance_m <= break_m else far_db)
    nlos_db = max(los_db, 13.54 + 39.08 * log_slant + carrier_db)
    return (los_db if los else nlos_db), (4.0 if los else 6.0)


@inline
def _winner_band_db(carrier_ghz: float) -> float:
    """Return what the carrier adds to the NLOS loss of WINNER+ B1, in each of its three bands."""
    log_f = exact_log10(carrier_ghz)
    if carrier_ghz < 1.5:
        return 16.33 + 26.16 * log_f
    return 14.78 + 34.97 * log_f if carrier_ghz <= 2.0 else 18.38 + 23.0 * log_f


def warn_outside_bands(carrier_ghz: float) -> None:
    if not 0.45 <= carrier_ghz <= 6:
        warnings.warn(
            f'carrier_ghz is {carrier_ghz:g}, but "3gpp-d2d" holds from 0.45 to 6 GHz; its nearest band is '
            "stretched to that. Choose another path_loss, or a function.",
            stacklevel=2,
        )


@inline
def outdoor_d2d(distance_m: float, carrier_ghz: float, sight: float) -> tuple[float, float]:
    """Return the loss and its spread in dB between two UEs: 3GPP TR 36.843, outdoor to outdoor."""
    log_d, log_f, log_h = log10(distance_m), exact_log10(carrier_ghz), exact_log10(_UE_HEIGHT_M)
    free_db = 20 * log_d + 46.4 + 20 * exact_log10(carrier_ghz / 5)
    break_m = 4 * _UE_EFFECTIVE_HEIGHT_M**2 * carrier_ghz * 1e9 / LIGHT_SPEED_M_S
    far_db = 40 * log_d + 7.56 - 2 * 17.3 * exact_log10(_UE_EFFECTIVE_HEIGHT_M) + 2.7 * log_f
    los_db = 22.7 * log_d + 27 + 20 * log_f if distance_m <= break_m else far_db
    nlos_db = (44.9 - 6.55 * log_h) * log_d + 5.83 * log_h + _winner_band_db(carrier_ghz) - 5
    loss_db = max(free_db, los_db if sight < los_probability(distance_m, 36.0) else nlos_db)
    return (free_db if distance_m < 3 else loss_db), 7.0


@over_batch
@lean
def _3gpp_gains(
    start: int,
    stop: int,
    site: Site,
    is_macro: bool,
    distance_m: np.ndarray,
    sight: np.ndarray,
    shadow: np.ndarray,
    gain: np.ndarray,
) -> None:
    paths_m, sights = distance_m[start:stop].flat, sight[start:stop].flat
    shadows, out = shadow[start:stop].flat, gain[start:stop].flat
    for j in range(len(out)):
        path = paths_m[j], site.carrier_ghz, sights[j]
        loss_db, spread_db = urban_macro(*path) if is_macro else outdoor_d2d(*path)
        out[j] = from_db((spread_db if site.shadowing_db < 0 else site.shadowing_db) * shadows[j] - loss_db)


def _3gpp(is_macro: bool) -> Model:
    def model(site: Site, distance_m: np.ndarray, large_scale: LargeScaleDraws) -> np.ndarray:
        gain = np.empty(distance_m.shape)
        arrays = distance_m, large_scale.sight, large_scale.shadow, gain
        _3gpp_gains(len(gain), 5 * gain.size // len(gain), site, is_macro, *arrays)
        return gain

    return model


def _shadowed(gain: np.ndarray, site: Site, large_scale: LargeScaleDraws) -> np.ndarray:
    return gain * 10 ** (site.shadowing_db * large_scale.shadow / 10) if site.shadowing_db > 0 else gain


def _log_distance(site: Site, distance_m: np.ndarray, large_scale: LargeScaleDraws) -> np.ndarray:
    return _shadowed(10 ** (-site.reference_loss_db / 10) * distance_m**-site.exponent, site, large_scale)


def _itu_1411(site: Site, distance_m: np.ndarray, large_scale: LargeScaleDraws) -> np.ndarray:
    """Return the gains of ITU-R P.1411, short range in line of sight. Antennas favour the own receiver."""
    wavelength_m = 0.299792458 / site.carrier_ghz
    break_m = 4 * _UE_HEIGHT_M**2 / wavelength_m
    break_db = abs(20 * exact_log10(wavelength_m**2 / (8 * np.pi * _UE_HEIGHT_M**2))) + 6
    beyond = (distance_m / break_m) ** 2
    at_break = 10 ** ((_ITU_ANTENNA_DB * large_scale.direct - break_db) / 10)
    return _shadowed(at_break / (beyond * np.maximum(beyond, 1)), site, large_scale)


MODELS: dict[str, Model] = {
    "log-distance": _log_distance,
    "3gpp-uma": _3gpp(is_macro=True),
    "3gpp-d2d": _3gpp(is_macro=False),
    "itu-1411": _itu_1411,
}


def _losses_db(model: Callable[[Any], Any], distance_m: np.ndarray) -> np.ndarray:
    """Call a user's path loss on an array. If it fails on one, as `math.log10` does, call it per distance."""
    with suppress(TypeError, ValueError):
        return np.asarray(model(distance_m.copy()))
    losses_db = np.array([model(one_m) for row in distance_m for one_m in row.ravel().tolist()])
    return losses_db.reshape(*distance_m.shape, *losses_db.shape[1:])


def mean_gain(model: PathLoss, site: Site, distance_m: np.ndarray, draws: LargeScaleDraws) -> np.ndarray:
    """Return the gains under a named model, or under a user's function from distances to losses in dB."""
    if isinstance(model, str):
        return MODELS[model](site, distance_m, draws)
    loss_db = _losses_db(model, distance_m)
    if loss_db.shape != distance_m.shape or loss_db.dtype.kind not in "fiu" or not (loss_db > -200).all():
        raise InputError(
            f"The path loss {reference_to(model)} must return one real loss in dB, above -200 and not "
            f"NaN, per distance. For shape {distance_m.shape} it gave {loss_db.dtype} of shape "
            f"{loss_db.shape}, starting {loss_db.ravel()[:3]}."
        )
    return _shadowed(10 ** (-loss_db.astype(float, order="C") / 10), site, draws)
