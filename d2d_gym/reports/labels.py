"""Labels and units for the metrics and settings in figures and tables."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from d2d_gym.scoring.keys import KEYS
from d2d_gym.support.errors import InputError, brief, check_choice

_UNITS = {"_ee": "bit/Hz/J", "_rate": "bit/s/Hz", "_mbit_per_j": "Mbit/J", "_m_s": "m/s", "_dbm": "dBm"}
_UNITS |= {
    "_db": "dB",
    "_ghz": "GHz",
    "_hz": "Hz",
    "_w": "W",
    "_m": "m",
    "_s": "s",
    "_bits": "bit",
    "_j": "J",
}
SCORE_UNITS = {"sum_ee": _UNITS["_ee"], "network_ee": _UNITS["_ee"], "sum_rate": _UNITS["_rate"]}
_POWER_UNITS = {unit.lower(): unit for unit in ("W", "mW", "dBm", "dBW")}
_SPELLINGS = {"d2d": "D2D", "ee": "EE", "qos": "QoS", "sinr": "SINR", "csi": "CSI", "bs": "BS", "pa": "PA"}
_LABELS = {
    "num_d2d": "number of D2D pairs",
    "num_cellular": "number of cellular UEs",
    "min_rate_d2d": "minimum D2D rate (bit/s/Hz)",
    "min_rate_cellular": "minimum cellular rate (bit/s/Hz)",
    "max_power_d2d_w": "D2D power limit (W)",
    "max_power_cellular_w": "cellular power limit (W)",
    "max_d2d_distance_m": "maximum D2D distance (m)",
    "min_sinr_d2d_db": "D2D SINR target (dB)",
    "min_sinr_cellular_db": "cellular SINR target (dB)",
    "min_d2d_distance_m": "minimum D2D distance (m)",
    "min_distance_m": "minimum distance in the path loss (m)",
    "num_channels": "number of channels",
    "num_sites": "number of base stations",
    "num_levels": "number of power levels",
    "range_db": "range of the power levels (dB)",
    "levels_db": "power levels, relative to the limit (dB)",
    "fixed_cellular": "fixed cellular power",
    "carrier_ghz": "carrier frequency (GHz)",
    "bandwidth_hz": "bandwidth per channel (Hz)",
    "circuit_power_w": "circuit power per device (W)",
    "noise_power_w": "noise power per channel (W)",
    "shadowing_db": "shadowing standard deviation (dB)",
    "action": "action space",
    "pa_efficiency": "amplifier efficiency",
    "episode_length": "episode length (steps)",
    "csi_delay_steps": "CSI delay (steps)",
    "miss_price": "outage penalty",
    "link": "link model",
    "block_symbols": "block length (symbols)",
    "block_error": "block error probability",
    "harq_tries": "maximum HARQ transmissions",
    "target_bler": "target BLER",
    "olla_step_db": "OLLA step (dB)",
    "learning_rate": "learning rate",
    "ee": "EE (bit/Hz/J)",
    "rate": "rate (bit/s/Hz)",
}


def label_of_key(key: str, role: str | None = None) -> str:
    """Return the label of a metric or a setting. A setting's unit comes from the suffix of its name."""
    if key in KEYS:
        return f"{KEYS[key].label} ({KEYS[key].unit})" if KEYS[key].unit else KEYS[key].label
    ending = next((ending for ending in _UNITS if key.endswith(ending)), "")
    stem = key if ending in ("_ee", "_rate") else key.removesuffix(ending)
    words = " ".join(_SPELLINGS.get(word, word) for word in stem.split("_"))
    label = _LABELS.get(key, f"{words} ({_UNITS[ending]})" if ending else words)
    return f"{_SPELLINGS.get(role, role)} {label}" if role else label


def label_of_metric(metric: str, objective: str | None) -> str:
    """Return a metric's label. The score has the unit of its objective, where that has one."""
    if metric in ("score", "own_score") and objective in SCORE_UNITS:
        return f"{label_of_key(metric)} ({SCORE_UNITS[objective]})"
    return label_of_key(metric)


class Label(str):
    """A label that is displayed in place of a grid value."""


def in_words(value: Any) -> str:
    """Format a setting's value for a table. Floats are cut to 12 digits, to hide rounding errors."""
    if isinstance(value, np.ndarray):
        return brief(value.tolist())
    if isinstance(value, list):
        return f"[{', '.join(map(in_words, value))}]"
    return str(float(f"{value:.12g}") if isinstance(value, float) else getattr(value, "__name__", value))


def power_unit(values: Iterable[Any]) -> str | None:
    """Return the unit in which all these powers are written, or None if they have several."""
    written = (re.findall(r"[^\W\d]?[^\W\d]?w\b|dbm", in_words(value).lower()) or ["w"] for value in values)
    units = {unit for each in written for unit in each}
    return _POWER_UNITS.get(units.pop()) if len(units) == 1 else None


def label_of_setting(key: str, values: Sequence[Any]) -> str:
    """Return a setting's label, with the unit in which its `values` are shown."""
    label = label_of_key(key)
    if any(isinstance(value, Label) for value in values):
        return re.sub(r" \(.*\)$", "", label)
    if not key.endswith("_w"):
        return label
    return label.replace(" (W)", f" ({unit})" if (unit := power_unit(values)) else "")


def checked_keys(keys: Any, rows: Iterable[Mapping[str, Any]]) -> list[str]:
    """Return one key or several as a list, after checking that each has a value in some row."""
    known = dict.fromkeys(
        key for row in rows for key, value in row.items() if isinstance(value, float | int | str)
    )
    listed = list(keys) if isinstance(keys, Iterable) and not isinstance(keys, str) else [keys]
    if not listed:
        raise InputError("No metric was given. Name at least one, such as 'score'.")
    return [
        key if isinstance(key, str) and key in known else check_choice("key", key, known) for key in listed
    ]
