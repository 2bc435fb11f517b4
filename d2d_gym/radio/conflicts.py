"""Settings that conflict with a user's keyword. The keyword wins, and they are reset to their defaults."""

from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

from d2d_gym.radio.placement import Config

# Each setting that needs another, which is its key.
_NEEDING = {
    "battery_j": ("harvest_w", "harvest_spell_s"),
    "packet_d2d_bits": ("max_delay_d2d_s",),
    "packet_cellular_bits": ("max_delay_cellular_s",),
}


def _names(config: Config, changes: Mapping[str, Any]) -> Iterator[str]:
    def after(name: str) -> Any:
        value = changes.get(name, getattr(config, name))
        return value.strip().lower() if isinstance(value, str) else value

    if "noise_power_w" in changes:
        yield "noise_figure_db"
    elif after("noise_figure_db") is not None:
        yield "noise_power_w"
    for name, needing in _NEEDING.items():
        if name in changes and changes[name] is None:
            yield from needing
    if "doppler_hz" in changes or "fading_correlation" in changes:
        yield from ("doppler_hz", "fading_correlation")
    if "speed_m_s" in changes:
        yield "fading_correlation"
    if changes.keys() & {"speed_m_s", "mobility", "step_duration_s", "shadowing_distance_m"}:
        yield "frozen_shadowing"
    if changes.get("frozen_shadowing") is True:
        yield "shadowing_distance_m"
    if "fading" in changes and str(after("fading")) != "rician":
        yield "rician_k_db"
    if config.fading == "jakes" and changes.get("fading_correlation") is not None:
        yield "fading"
    # Without a speed, the fading would then stand still.
    if str(after("fading")) == "jakes" and isinstance(speed := after("speed_m_s"), Real) and speed:
        yield "fading_correlation"
    if "log-distance" not in (str(after("path_loss")), str(after("bs_path_loss"))):
        yield from ("path_loss_exponent", "reference_loss_db")


def reset_conflicts(config: Config, changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return the defaults of the settings that conflict with `changes`."""
    return {name: getattr(type(config), name) for name in _names(config, changes)}
