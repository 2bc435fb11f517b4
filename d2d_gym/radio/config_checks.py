"""Checks of a `CellConfig` that involve more than the range of a single setting."""

from d2d_gym.radio.custom_loss import check_arguments
from d2d_gym.radio.hexagons import image_shifts_m
from d2d_gym.radio.layout import layout_mismatch
from d2d_gym.radio.parts import placement_of
from d2d_gym.radio.path_loss import warn_outside_bands
from d2d_gym.radio.placement import Config
from d2d_gym.support.errors import InputError


def check_qos_and_noise(config: Config) -> None:
    for role in ("d2d", "cellular"):
        bits = f"packet_{role}_bits"
        delay = f"max_delay_{role}_s"
        if (getattr(config, bits) is None) != (getattr(config, delay) is None):
            raise InputError(f"A delay bound needs both {bits} and {delay}; set the other one too.")
    if config.noise_figure_db is not None and config.bandwidth_hz is None:
        raise InputError("noise_figure_db needs a bandwidth; set bandwidth_hz too.")


def check_battery(config: Config) -> None:
    for name in ("harvest_w", "harvest_spell_s"):
        if getattr(config, name) and config.battery_j is None:
            raise InputError(f"{name} needs a battery to charge; set battery_j too, such as 0.006.")
    if config.harvest_spell_s is not None and config.harvest_spell_s < config.step_duration_s:
        raise InputError(
            f"harvest_spell_s is {config.harvest_spell_s:g}, which is shorter than one step "
            f"({config.step_duration_s:g} s). Increase harvest_spell_s, or reduce step_duration_s."
        )


def check_channel(config: Config) -> None:
    models = config.path_loss, config.bs_path_loss
    for name, model in zip(("path_loss", "bs_path_loss"), models, strict=True):
        if callable(model):
            check_arguments(name, model)
    if (config.path_loss_exponent, config.reference_loss_db) != (2, 0) and "log-distance" not in models:
        raise InputError('path_loss_exponent and reference_loss_db need path_loss="log-distance".')
    if (config.fading == "rician") != (config.rician_k_db is not None):
        raise InputError('fading="rician" and rician_k_db go together; set both or neither.')
    if config.fading_correlation is not None and config.doppler_hz is not None:
        raise InputError("fading_correlation and doppler_hz both set the correlation; keep one.")
    if config.fading == "jakes" and config.fading_correlation is not None:
        raise InputError(
            'fading_correlation cannot be used with fading="jakes". Set doppler_hz or speed_m_s instead, or '
            'use fading="rayleigh".'
        )
    if config.frozen_shadowing and config.shadowing_distance_m is not None:
        raise InputError("frozen_shadowing and shadowing_distance_m contradict each other; keep one.")
    if "3gpp-d2d" in models:
        warn_outside_bands(config.carrier_ghz)


def check_geometry(config: Config) -> None:
    """Check that the numbers of UEs, the distances and the layout are consistent."""
    if config.layout is not None and (required_settings := layout_mismatch(config.layout, config)):
        cells = f" in {config.num_sites} cells" if config.num_sites > 1 else ""
        raise InputError(
            f"The layout does not have {config.num_d2d} pairs and {config.num_cellular} cellular UEs"
            f"{cells}; set {required_settings}."
        )
    placement_of(config).check(config)
    if config.wrap_around:
        image_shifts_m(config)
