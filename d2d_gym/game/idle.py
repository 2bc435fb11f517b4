"""Settings that have no effect in a game, so that nobody publishes them as if they had."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

from d2d_gym.game.ids import DEFAULT
from d2d_gym.game.parts import parts_of
from d2d_gym.game.rules import GameSettings
from d2d_gym.game.settings import changed_settings
from d2d_gym.game.traffic import FULL_BUFFER, SINGLE
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.parts import motion_of, placement_of, shares_devices
from d2d_gym.support.fields import Tag, tagged

_GEOMETRY = tagged(CellConfig, Tag.GEOMETRY)


class _Cause(NamedTuple):
    """A reason why some settings do nothing. A report names all; an env `warns` of the less plain."""

    reason: str
    settings: tuple[str, ...]
    warns: bool = True


def _causes(config: CellConfig, rules: GameSettings, has_gains: bool) -> Iterator[_Cause]:
    is_timed = any("step_duration_s" in part.reads for part in parts_of(config, rules))
    if rules.traffic != FULL_BUFFER:
        # A fixed cellular UE has no queue, and keeps its minimum rate.
        queued = ("min_rate_d2d",) if config.fixed_cellular else ("min_rate_d2d", "min_rate_cellular")
        yield _Cause("packets set the QoS under traffic", queued, warns=False)
    if rules.traffic == SINGLE:
        yield _Cause("each UE has a single packet", ("packet_interval_s",), warns=False)
    if rules.traffic == FULL_BUFFER and rules.dynamics is None and not config.min_rates.any():
        yield _Cause("there is no QoS to miss", ("miss_price",), warns=False)
    if has_gains:
        unread = list(tagged(CellConfig, Tag.CHANNEL))
        if not is_timed:
            unread.append("step_duration_s")
        yield _Cause("the gains are given", tuple(unread))
        if not config.num_cellular:
            yield _Cause("the gains are given", ("num_sites",))
        return
    if config.layout is not None and callable(config.placement):
        yield _Cause("the layout fixes all places", ("placement",))
    if any(map(callable, (config.placement, config.mobility))):
        return  # a user's function may read any setting
    placement = placement_of(config)
    motion = motion_of(config)
    moves = motion is not None
    if config.layout is not None:
        yield _Cause("the layout fixes all places", ("min_d2d_distance_m", "max_d2d_distance_m"), warns=False)
    used = {*placement.reads, *getattr(motion, "reads", ())}
    if config.wrap_around:
        used.add("cell_radius_m")
    yield _Cause(f'placement is "{config.placement}"', tuple(name for name in _GEOMETRY if name not in used))
    if config.shadowing_db == 0:
        yield _Cause("there is no shadowing", ("shadowing_distance_m",), warns=False)
    if (config.path_loss, config.bs_path_loss, config.path_loss_exponent) == ("log-distance", None, 0):
        unread = [name for name in (*_GEOMETRY, "min_distance_m") if not moves or name not in used]
        yield _Cause("the path loss ignores distance", tuple(unread), warns=False)
    if not moves:
        yield _Cause("nothing moves", ("mobility", "shadowing_distance_m"))
    if not shares_devices(config):
        yield _Cause("no links share a device", ("fading_per",))
    if config.fading == "none":
        yield _Cause('fading is "none"', tagged(CellConfig, Tag.FADING), warns=False)
    follows_speed = moves and config.doppler_hz is None and config.fading_correlation is None
    models = (model for model in (config.path_loss, config.bs_path_loss) if isinstance(model, str))
    if set(models) <= {"log-distance", "3gpp-v2i"} and not follows_speed:
        yield _Cause("neither the path loss nor the fading depends on it", ("carrier_ghz",), warns=False)
    if not moves and (config.fading == "none" or config.step_correlation == 1):
        yield _Cause("the gains never change", ("csi_delay_steps",), warns=False)
    if not (moves or config.doppler_hz or is_timed):
        yield _Cause("nothing depends on time", ("step_duration_s",), warns=False)


def idle_settings(
    scenario: str, config: CellConfig, rules: GameSettings, has_gains: bool, to_warn: bool = False
) -> list[str]:
    """Return a sentence for each cause that leaves changed settings idle. Gains idle an id's own too."""
    changed = dict(changed_settings(DEFAULT if has_gains else scenario, config, rules))
    notes = []
    for reason, settings, warns in _causes(config, rules, has_gains):
        names = [name for name in settings if name in changed and changed.pop(name) is not None]
        if names and (warns or not to_warn):
            notes.append(f"{', '.join(names)} {'have' if names[1:] else 'has'} no effect, as {reason}.")
    return notes


def warn_of_idle_settings(scenario: str, config: CellConfig, rules: GameSettings, has_gains: bool) -> None:
    for note in idle_settings(scenario, config, rules, has_gains, to_warn=True):
        warnings.warn(note, stacklevel=2)
