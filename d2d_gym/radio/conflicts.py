"""If a user's keyword conflicts with an existing setting, that setting is reset to its default."""

from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

from d2d_gym.radio.placement import Config

# If a key is set to None, the settings that depend on it are reset.
_DEPENDENTS = {
    "battery_j": ("harvest_w", "harvest_spell_s"),
    "packet_d2d_bits": ("max_delay_d2d_s",),
    "packet_cellular_bits": ("max_delay_cellular_s",),
}


def _conflicting_settings(config: Config, changes: Mapping[str, Any]) -> Iterator[str]:
    def new_value(name: str) -> Any:
        value = changes.get(name, getattr(config, name))
        return value.strip().lower() if isinstance(value, str) else value

    if "noise_power_w" in changes:
        yield "noise_figure_db"
    elif new_value("noise_figure_db") is not None:
        yield "noise_power_w"
    for name, dependents in _DEPENDENTS.items():
        if name in changes and changes[name] is None:
            yield from dependents
    for role in ("d2d", "cellular"):
        rate, sinr = f"min_rate_{role}", f"min_sinr_{role}_db"
        if rate in changes:
            yield sinr
        elif sinr in changes and (changes[sinr] is not None or getattr(config, sinr) is not None):
            yield rate
    if "doppler_hz" in changes or "fading_correlation" in changes:
        yield from ("doppler_hz", "fading_correlation")
    if "speed_m_s" in changes:
        yield "fading_correlation"
    if changes.keys() & {"speed_m_s", "mobility", "step_duration_s", "shadowing_distance_m"}:
        yield "frozen_shadowing"
    if changes.get("frozen_shadowing") is True:
        yield "shadowing_distance_m"
    if "fading" in changes and str(new_value("fading")) != "rician":
        yield "rician_k_db"
    if config.fading == "jakes" and changes.get("fading_correlation") is not None:
        yield "fading"
    # At zero speed the correlation is kept, because resetting it would freeze the fading.
    if str(new_value("fading")) == "jakes" and isinstance(speed := new_value("speed_m_s"), Real) and speed:
        yield "fading_correlation"
    if "log-distance" not in (str(new_value("path_loss")), str(new_value("bs_path_loss"))):
        yield from ("path_loss_exponent", "reference_loss_db")


def reset_conflicts(config: Config, changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return the defaults of the settings that conflict with `changes`."""
    return {name: getattr(type(config), name) for name in _conflicting_settings(config, changes)}
