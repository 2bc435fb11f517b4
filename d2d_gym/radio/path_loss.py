"""Path-loss models. Each maps distances to a mean power gain and a shadowing spread."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from d2d_gym.support.errors import InputError, reference_to

if TYPE_CHECKING:
    from d2d_gym.radio.config import CellConfig

# Called as (config, distance_m, draw). `draw()` gives each link's uniform number for the line-of-sight
# state, the same one throughout an episode. Returns (gain, shadowing_db).
Model = Callable[["CellConfig", np.ndarray, Callable[[], np.ndarray]], tuple[np.ndarray, np.ndarray | float]]

LIGHT_SPEED_M_S = 3e8
_BS_HEIGHT_M, _UE_HEIGHT_M, _UE_EFFECTIVE_HEIGHT_M = 25.0, 1.5, 0.8


def los_probability(distance_m: np.ndarray, decay_m: float) -> np.ndarray:
    near = np.exp(-distance_m / decay_m)
    return np.minimum(18 / distance_m, 1) * (1 - near) + near


def urban_macro_loss_db(distance_m: np.ndarray, carrier_ghz: float, los: np.ndarray) -> np.ndarray:
    """3GPP TR 38.901 urban macro, from a UE to the base station. Ground distances count as 10 m or more."""
    rise_m = _BS_HEIGHT_M - _UE_HEIGHT_M
    log_slant = np.log10(np.hypot(np.maximum(distance_m, 10), rise_m))
    carrier_db = 20 * np.log10(carrier_ghz)
    break_m = 4 * (_BS_HEIGHT_M - 1) * (_UE_HEIGHT_M - 1) * carrier_ghz * 1e9 / LIGHT_SPEED_M_S
    far_db = 40 * log_slant - 9 * np.log10(break_m**2 + rise_m**2)
    los_db = 28 + carrier_db + np.where(distance_m <= break_m, 22 * log_slant, far_db)
    return np.where(los, los_db, np.maximum(los_db, 13.54 + 39.08 * log_slant + carrier_db))


def outdoor_d2d_loss_db(distance_m: np.ndarray, carrier_ghz: float, los: np.ndarray) -> np.ndarray:
    """3GPP TR 36.843 outdoor to outdoor, between two UEs."""
    log_d, log_f, log_h = np.log10(distance_m), np.log10(carrier_ghz), np.log10(_UE_HEIGHT_M)
    free_db = 20 * log_d + 46.4 + 20 * np.log10(carrier_ghz / 5)
    break_m = 4 * _UE_EFFECTIVE_HEIGHT_M**2 * carrier_ghz * 1e9 / LIGHT_SPEED_M_S
    far_db = 40 * log_d + 7.56 - 2 * 17.3 * np.log10(_UE_EFFECTIVE_HEIGHT_M) + 2.7 * log_f
    los_db = np.where(distance_m <= break_m, 22.7 * log_d + 27 + 20 * log_f, far_db)
    nlos_db = (44.9 - 6.55 * log_h) * log_d + 5.83 * log_h + 14.78 + 34.97 * log_f - 5
    return np.where(distance_m < 3, free_db, np.maximum(free_db, np.where(los, los_db, nlos_db)))


def _log_distance(
    config: "CellConfig", distance_m: np.ndarray, draw: Callable[[], np.ndarray]
) -> tuple[np.ndarray, float]:
    return 10 ** (-config.reference_loss_db / 10) * distance_m**-config.path_loss_exponent, 0.0


def _urban_macro(
    config: "CellConfig", distance_m: np.ndarray, draw: Callable[[], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    los = draw() < los_probability(distance_m, 63)
    return 10 ** (-urban_macro_loss_db(distance_m, config.carrier_ghz, los) / 10), np.where(los, 4.0, 6.0)


def _outdoor_d2d(
    config: "CellConfig", distance_m: np.ndarray, draw: Callable[[], np.ndarray]
) -> tuple[np.ndarray, float]:
    los = draw() < los_probability(distance_m, 36)
    return 10 ** (-outdoor_d2d_loss_db(distance_m, config.carrier_ghz, los) / 10), 7.0


MODELS: dict[str, Model] = {
    "log-distance": _log_distance,
    "3gpp-uma": _urban_macro,
    "3gpp-d2d": _outdoor_d2d,
}


def users_gain(loss_db_at: Callable[[np.ndarray], np.ndarray], distance_m: np.ndarray) -> np.ndarray:
    """The mean gain under a user's function from distances to losses in dB."""
    loss_db = np.asarray(loss_db_at(distance_m.copy()))
    if loss_db.shape != distance_m.shape or loss_db.dtype.kind not in "fiu" or not (loss_db > -200).all():
        raise InputError(
            f"The path loss {reference_to(loss_db_at)} must return one real loss in dB, above -200 and not "
            f"NaN, per distance. For shape {distance_m.shape} it gave {loss_db.dtype} of shape "
            f"{loss_db.shape}, starting {loss_db.ravel()[:3]}."
        )
    return 10 ** (-loss_db.astype(float) / 10)
