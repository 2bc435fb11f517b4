"""Parse numbers and powers with units, and compute thermal noise."""

import math
import re

from d2d_gym.support.errors import InputError, brief

_WATTS = {"w": 1.0, "mw": 1e3, "uw": 1e6, "\u03bcw": 1e6, "nw": 1e9, "pw": 1e12}
THERMAL_NOISE_DBM_HZ = -174.0
LIGHT_SPEED_M_S = 3e8


class ThermalNoise(float):
    """An environment id's thermal noise power in watts. It is recomputed if the user sets a bandwidth."""


def dbm_to_w(power_dbm: float) -> float:
    return float(10 ** (power_dbm / 10 - 3))


def w_to_dbm(power_w: float) -> float:
    return 10 * math.log10(power_w) + 30 if power_w else -math.inf


def thermal_noise_w(bandwidth_hz: float, noise_figure_db: float) -> float:
    return dbm_to_w(THERMAL_NOISE_DBM_HZ + noise_figure_db) * bandwidth_hz


def parse_number(name: str, text: str) -> float:
    """Parse a number with a decimal point or comma. Ambiguous text, such as 1,000, is rejected."""
    if re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", text):
        whole = text.replace(",", "")
        fraction = text.replace(",", ".")
        raise InputError(f"{name} is {text!r}, which is ambiguous; write {whole} or {fraction}.")
    try:
        return float(text.replace(",", "."))
    except ValueError:
        raise InputError(f"{name} is {brief(text)}; write a number such as 12.5.") from None


def parse_power_w(name: str, text: str) -> float:
    """Convert text such as "23 dBm", "200 mW" or "0.2 W" to watts."""
    match = re.fullmatch(r"([+-]?[\d.,]++(?:e[+-]?\d++)?)\s*+(\S*)", text.strip().casefold())
    if match is None or match[2] not in {*_WATTS, "dbm", "dbw", ""}:
        raise InputError(f'{name} is {brief(text)}; write watts, or a power such as "23 dBm" or "200 mW".')
    number = parse_number(name, match[1])
    unit = match[2] or "w"
    if unit in _WATTS:
        return number / _WATTS[unit]
    return dbm_to_w(min(number, 1e3) + (30 if unit == "dbw" else 0))
