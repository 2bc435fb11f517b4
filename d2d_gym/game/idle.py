"""Finds settings that have no effect in a scenario, so that they are not reported as if they had one."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from d2d_gym.files.game_fields import LINK_SETTINGS
from d2d_gym.game.parts import parts_of
from d2d_gym.game.rules import GameSettings
from d2d_gym.game.scenario import DEFAULT_SETTINGS, Scenario
from d2d_gym.game.settings import changed_settings, replaced_by_traffic
from d2d_gym.game.traffic import FULL_BUFFER
from d2d_gym.radio.config import CELL_KEYS, CellConfig, noise_follows_path_loss
from d2d_gym.radio.parts import motion_of, placement_of, shares_devices
from d2d_gym.radio.path_loss import shadowing_distance_of
from d2d_gym.support.fields import Tag, tagged

_GEOMETRY = tagged(CellConfig, Tag.GEOMETRY)


class _Cause(NamedTuple):
    """A reason why some settings have no effect."""

    reason: str
    settings: tuple[str, ...]


def _causes(scenario: Scenario, has_gains: bool) -> Iterator[_Cause]:
    config = scenario.config
    is_timed = any("step_duration_s" in part.reads for part in parts_of(scenario))
    for name, (reason, _) in replaced_by_traffic(scenario).items():
        if np.any(getattr(config, name)):
            yield _Cause(reason, (name,))
    has_qos = config.min_rates.any() or config.max_interference_w is not None
    if scenario.rules.traffic == FULL_BUFFER and scenario.rules.dynamics is None and not has_qos:
        yield _Cause("the scenario has no QoS requirement", ("miss_price", "qos_penalty"))
    if scenario.rules.link_adaptation == "genie":
        yield _Cause('link_adaptation="genie" does not use an outer loop', ("olla_step_db",))
    if has_gains:
        unread = list(tagged(CellConfig, Tag.CHANNEL))
        if noise_follows_path_loss(config):
            unread = [name for name in unread if name not in ("path_loss", "bs_path_loss")]
        if not is_timed:
            unread.append("step_duration_s")
        yield _Cause("the gains are given", tuple(unread))
        if not config.num_cellular:
            yield _Cause("the gains are given", ("num_sites",))
        return
    if config.layout is not None and callable(config.placement):
        yield _Cause("the layout fixes all positions", ("placement",))
    if any(map(callable, (config.placement, config.mobility))):
        return  # a user's function may read any setting
    placement = placement_of(config)
    motion = motion_of(config)
    has_motion = motion is not None
    if config.layout is not None:
        yield _Cause("the layout fixes all positions", ("min_d2d_distance_m", "max_d2d_distance_m"))
    used = {*placement.reads, *getattr(motion, "reads", ())}
    if config.wrap_around:
        used.add("cell_radius_m")
    yield _Cause(f'placement is "{config.placement}"', tuple(name for name in _GEOMETRY if name not in used))
    if shadowing_distance_of(config) is None:
        yield _Cause("there is no shadowing", ("shadowing_distance_m",))
    if (config.path_loss, config.bs_path_loss, config.path_loss_exponent) == ("log-distance", None, 0):
        unread = [name for name in (*_GEOMETRY, "min_distance_m") if not has_motion or name not in used]
        yield _Cause("the path loss does not depend on distance", tuple(unread))
    if not has_motion:
        yield _Cause("no device moves", ("mobility", "shadowing_distance_m", "frozen_shadowing"))
    if not shares_devices(config):
        yield _Cause("no links share a device", ("fading_per",))
    if config.fading == "none":
        yield _Cause('fading is "none"', tagged(CellConfig, Tag.FADING))
    follows_speed = has_motion and config.doppler_hz is None and config.fading_correlation is None
    models = (model for model in (config.path_loss, config.bs_path_loss) if isinstance(model, str))
    if set(models) <= {"log-distance", "3gpp-v2i"} and not follows_speed:
        yield _Cause("neither the path loss nor the fading depends on the frequency", ("carrier_ghz",))
    if not has_motion and (config.fading == "none" or config.step_correlation == 1):
        yield _Cause("the gains never change", ("csi_delay_steps",))
    if not (has_motion or config.doppler_hz or is_timed):
        yield _Cause("nothing in the scenario depends on time", ("step_duration_s",))


def idle_settings(env_id: str, scenario: Scenario, has_gains: bool) -> list[str]:
    """Return notes on the changed settings that have no effect, one sentence per cause."""
    changed = changed_settings(env_id, scenario)
    # Skip settings that were reset to their default by a conflict, since the user did not choose them.
    changed = {name: value for name, value in changed.items() if value != DEFAULT_SETTINGS[name]}
    notes = []
    for reason, settings in _causes(scenario, has_gains):
        names = [name for name in settings if changed.pop(name, None) is not None]
        if names:
            notes.append(f"{', '.join(names)} {'have' if names[1:] else 'has'} no effect, as {reason}.")
    return notes


def warn_of_idle_settings(env_id: str, scenario: Scenario, has_gains: bool) -> None:
    for note in idle_settings(env_id, scenario, has_gains):
        warnings.warn(note, stacklevel=2)


def effective_settings(scenario: Scenario, has_gains: bool) -> list[str]:
    """Return the names of the settings that affect a score, omitting those of disabled features."""
    config = scenario.config
    rules = scenario.rules
    left_out = {name for cause in _causes(scenario, has_gains) for name in cause.settings}
    left_out |= {*replaced_by_traffic(scenario), *tagged(GameSettings, Tag.TRAINING)}
    for role in ("d2d", "cellular"):
        if getattr(config, f"min_sinr_{role}_db") is not None:
            left_out.add(f"min_rate_{role}")
    if not config.num_cellular:
        left_out |= {name for name in CELL_KEYS if "cellular" in name}
    if "log-distance" not in (config.path_loss, config.bs_path_loss):
        left_out |= {"path_loss_exponent", "reference_loss_db"}
    left_out |= {name for link, names in LINK_SETTINGS.items() if link != rules.link for name in names}
    if rules.action != "discrete" or rules.levels_db:
        left_out |= {"num_levels", "range_db"}

    def is_off(name: str, value: Any) -> bool:
        is_default = value == DEFAULT_SETTINGS[name]
        is_switch = name in ("num_sites", "average", "link") or (not value and name != "reference_loss_db")
        return value is None or (is_default and is_switch)

    values = scenario.to_dict() | {"num_channels": config.num_channels}
    return [name for name, value in values.items() if name not in left_out and not is_off(name, value)]
