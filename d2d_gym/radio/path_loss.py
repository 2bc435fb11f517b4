"""Path-loss models. Each maps distances to mean power gains, shadowing included."""

import warnings
from collections.abc import Callable
from functools import partial
from math import log10 as exact_log10

import numpy as np

from d2d_gym.radio.custom_loss import custom_gain
from d2d_gym.radio.paths import Paths
from d2d_gym.radio.placement import Config
from d2d_gym.radio.streets import v2i_gain, v2v_gain
from d2d_gym.support.elementary import LN2, exp2, from_db, log10
from d2d_gym.support.jit import inline, no_alloc, over_batch
from d2d_gym.support.units import LIGHT_SPEED_M_S

_BS_HEIGHT_M = 25.0
_UE_HEIGHT_M = 1.5
_UE_EFFECTIVE_HEIGHT_M = 0.8
_ITU_ANTENNA_DB = 2.5


PathLoss = str | Callable[..., np.ndarray]


@inline
def los_probability(distance_m: float, decay_m: float) -> float:
    near = exp2(max(distance_m * (-1.0 / (decay_m * LN2)), -900.0))
    return min(18.0 / distance_m, 1.0) * (1.0 - near) + near


@inline
def urban_macro(distance_m: float, carrier_ghz: float, sight: float) -> tuple[float, float]:
    """Return the UE-to-base-station loss and shadowing spread in dB (3GPP TR 38.901, urban macro)."""
    rise_m = _BS_HEIGHT_M - _UE_HEIGHT_M
    los = sight < los_probability(distance_m, 63.0)
    log_slant = 0.5 * log10(max(distance_m, 10.0) ** 2 + rise_m**2)
    carrier_db = 20 * exact_log10(carrier_ghz)
    break_m = 4 * (_BS_HEIGHT_M - 1) * (_UE_HEIGHT_M - 1) * carrier_ghz * 1e9 / LIGHT_SPEED_M_S
    far_db = 40 * log_slant - 9 * exact_log10(break_m**2 + rise_m**2)
    los_db = 28 + carrier_db + (22 * log_slant if distance_m <= break_m else far_db)
    nlos_db = max(los_db, 13.54 + 39.08 * log_slant + carrier_db)
    return (los_db if los else nlos_db), (4.0 if los else 6.0)


@inline
def _winner_band_db(carrier_ghz: float) -> float:
    """Return the frequency-dependent term of the WINNER+ B1 NLOS loss, which has three bands."""
    log_f = exact_log10(carrier_ghz)
    if carrier_ghz < 1.5:
        return 16.33 + 26.16 * log_f
    return 14.78 + 34.97 * log_f if carrier_ghz <= 2.0 else 18.38 + 23.0 * log_f


def warn_outside_bands(carrier_ghz: float) -> None:
    if not 0.45 <= carrier_ghz <= 6:
        warnings.warn(
            f'carrier_ghz is {carrier_ghz:g}, but the "3gpp-d2d" model is valid only from 0.45 to 6 GHz, so '
            "its nearest band is extrapolated. Choose another path_loss model, or pass a function.",
            stacklevel=2,
        )


@inline
def outdoor_d2d(distance_m: float, carrier_ghz: float, sight: float) -> tuple[float, float]:
    """Return the UE-to-UE loss and shadowing spread in dB (3GPP TR 36.843, outdoor to outdoor)."""
    log_d = log10(distance_m)
    log_f = exact_log10(carrier_ghz)
    log_h = exact_log10(_UE_HEIGHT_M)
    free_db = 20 * log_d + 46.4 + 20 * exact_log10(carrier_ghz / 5)
    break_m = 4 * _UE_EFFECTIVE_HEIGHT_M**2 * carrier_ghz * 1e9 / LIGHT_SPEED_M_S
    far_db = 40 * log_d + 7.56 - 2 * 17.3 * exact_log10(_UE_EFFECTIVE_HEIGHT_M) + 2.7 * log_f
    los_db = 22.7 * log_d + 27 + 20 * log_f if distance_m <= break_m else far_db
    nlos_db = (44.9 - 6.55 * log_h) * log_d + 5.83 * log_h + _winner_band_db(carrier_ghz) - 5
    loss_db = max(free_db, los_db if sight < los_probability(distance_m, 36.0) else nlos_db)
    return (free_db if distance_m < 3 else loss_db), 7.0


@over_batch
@no_alloc
def _3gpp_gains(
    start: int,
    stop: int,
    carrier_ghz: float,
    shadowing_db: float,
    is_macro: bool,
    distance_m: np.ndarray,
    sight: np.ndarray,
    shadow: np.ndarray,
    gain: np.ndarray,
) -> None:
    paths_m = distance_m[start:stop].flat
    sights = sight[start:stop].flat
    shadows = shadow[start:stop].flat
    out = gain[start:stop].flat
    for j in range(len(out)):
        path = paths_m[j], carrier_ghz, sights[j]
        loss_db, spread_db = urban_macro(*path) if is_macro else outdoor_d2d(*path)
        out[j] = from_db((spread_db if shadowing_db < 0 else shadowing_db) * shadows[j] - loss_db)


def _3gpp(is_macro: bool, paths: Paths) -> np.ndarray:
    gain = np.empty(paths.distance_m.shape)
    config = paths.config
    parameters = config.carrier_ghz, -1.0 if config.shadowing_db is None else config.shadowing_db, is_macro
    _3gpp_gains(
        len(gain),
        20 * gain.size // len(gain),
        *parameters,
        paths.distance_m,
        paths.draws.sight,
        paths.shadow,
        gain,
    )
    return gain


@over_batch
@no_alloc
def _shadowed_power_law(
    start: int,
    stop: int,
    model: tuple[float, float, float],
    distance_m: np.ndarray,
    shadow: np.ndarray,
    gain: np.ndarray,
) -> None:
    (reference_db, exponent, spread_db) = model
    out = gain[start:stop].flat
    paths_m = distance_m[start:stop].flat
    shadows = shadow[start:stop].flat
    for j in range(len(out)):
        out[j] = from_db(spread_db * shadows[j] - reference_db - 10 * exponent * log10(paths_m[j]))


def _log_distance(paths: Paths) -> np.ndarray:
    config = paths.config
    distance_m = paths.distance_m
    model = (config.reference_loss_db, config.path_loss_exponent, config.shadowing_db or 0.0)
    shadow = paths.shadow if config.shadowing_db else np.zeros(distance_m.shape)
    gain = np.empty(distance_m.shape)
    _shadowed_power_law(len(gain), 4 * gain.size // len(gain), model, distance_m, shadow, gain)
    return gain


def _itu_1411(paths: Paths) -> np.ndarray:
    """Return the gains of ITU-R P.1411 (short range, line of sight), with antenna gain on direct paths."""
    wavelength_m = 0.299792458 / paths.config.carrier_ghz
    break_m = 4 * _UE_HEIGHT_M**2 / wavelength_m
    break_db = abs(20 * exact_log10(wavelength_m**2 / (8 * np.pi * _UE_HEIGHT_M**2))) + 6
    beyond = (paths.distance_m / break_m) ** 2
    at_break = 10 ** ((_ITU_ANTENNA_DB * paths.draws.direct - break_db) / 10)
    return paths.shadowed(at_break / (beyond * np.maximum(beyond, 1)))


def _dual_slope(paths: Paths) -> np.ndarray:
    """Return the gains under a loss of 39 + 20 log10(d) dB up to 100 m, and 40 dB a decade beyond."""
    square = paths.distance_m**2
    return paths.shadowed(10**-3.9 / (square * np.maximum(square / 100**2, 1)))


MODELS: dict[str, Callable[[Paths], np.ndarray]] = {
    "log-distance": _log_distance,
    "3gpp-uma": partial(_3gpp, True),
    "3gpp-d2d": partial(_3gpp, False),
    "dual-slope": _dual_slope,
    "itu-1411": _itu_1411,
    "3gpp-v2i": v2i_gain,
    "winner-b1": partial(v2v_gain, 0.5),
    # The code of Liang et al. uses the true antenna height where WINNER+ uses the effective height.
    "winner-b1-liang": partial(v2v_gain, 1.5),
}


_UNSHADOWED = ("log-distance", "dual-slope", "itu-1411")
# From 3GPP TR 36.885 (V2V, urban) and TR 38.901 (urban micro, line of sight).
_DECORRELATION_M = 10.0


def shadowing_distance_of(config: Config) -> float | None:
    """Return the decorrelation distance of the shadowing, or None if it is frozen or there is none."""
    models = (model for model in (config.path_loss, config.bs_path_loss) if isinstance(model, str))
    model_has_shadowing = any(model not in _UNSHADOWED for model in models)
    has_shadowing = model_has_shadowing if config.shadowing_db is None else config.shadowing_db > 0
    if config.frozen_shadowing or not has_shadowing:
        return None
    return config.shadowing_distance_m or _DECORRELATION_M


def mean_gain(model: PathLoss, paths: Paths, is_new: bool) -> np.ndarray:
    """Return the mean gains of a built-in model or a user's function. `is_new` enables the unit check."""
    return MODELS[model](paths) if isinstance(model, str) else custom_gain(model, paths, is_new)
