"""Combine an environment id, a scenario file and keywords into one `Scenario`."""

import functools
import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Self

import gymnasium as gym
import numpy as np

from d2d_gym.files.game_fields import GAME_KEYS
from d2d_gym.files.settings import read_scenario
from d2d_gym.game.ids import DEFAULT, SCENARIOS, SOLO, SOLO_ENTRY_POINT, entry_point_of, registered_id
from d2d_gym.game.migration import migrate_cell
from d2d_gym.game.parts import parts_of
from d2d_gym.game.recordings import DATASET_KEYS, GainDataset, source_in
from d2d_gym.game.rules import GameSettings
from d2d_gym.game.scenario import Scenario
from d2d_gym.game.traffic import FULL_BUFFER, SINGLE
from d2d_gym.radio.config import CELL_KEYS, MAX_CHANNELS, MAX_SITES, CellConfig
from d2d_gym.radio.gain_source import GainSource
from d2d_gym.support.errors import (
    InputError,
    brief,
    check_choice,
    check_int,
    check_keywords,
    import_object,
    unknown,
)
from d2d_gym.support.fields import Tag, defaults_of, tagged
from d2d_gym.support.files import PathLike, reading
from d2d_gym.support.signatures import shows_keywords

SETTINGS = (*CELL_KEYS, *GAME_KEYS)
_GAINS_KEYS = ("gains", *DATASET_KEYS)
_DEFAULTS = defaults_of(CellConfig) | defaults_of(GameSettings)
takes_settings = shows_keywords(
    {"scenario": DEFAULT, "config": None, **_DEFAULTS, **dict.fromkeys(_GAINS_KEYS)}
)
_NEEDS_A_PART = {
    "packet_interval_s": 'only with packet traffic. Add traffic="periodic" or traffic="poisson"',
    "sleep_power_w": 'only with packet traffic or a battery. Add traffic="periodic" or set battery_j',
}
Config = CellConfig | Mapping[str, Any] | PathLike | None


class EnvId(str):
    """An environment id that carries its settings, so it works in a process that never registered it.

    Attributes:
        base: the built-in id that it derives from.
        gains: the keywords that load the environment's own gains, if it has any.
        solo: the `agent` and `opponents`, if the environment uses the single-agent API.
        module: the module that registers it, if it was given as `module:Id`.
    """

    scenario: Scenario
    base: str
    gains: dict[str, Any]
    solo: dict[str, Any] | None = None
    module: str | None = None

    def copy_with(self, name: str | None = None, **changes: Any) -> Self:
        """Return a copy with other attributes, or under another name."""
        other = type(self)(name or self)
        vars(other).update(vars(self), **changes)
        return other

    @property
    def on_command_line(self) -> str:
        return f"{self.module}:{self}" if self.module else str(self)


@functools.cache
def _built_in_id(name: str) -> EnvId:
    if name == SOLO:
        return _built_in_id(DEFAULT).copy_with(solo={})
    preset = SCENARIOS[name]
    return EnvId(name).copy_with(
        scenario=Scenario(CellConfig(**preset.cell), GameSettings(**preset.game)), base=name, gains={}
    )


def derived_id(name: str, base: EnvId, settings: Mapping[str, Any]) -> EnvId:
    """Return a new id `name` with the settings of `base`, changed by keywords of `gym.make`."""
    keywords = dict(settings)
    solo = base.solo
    if solo is not None:
        solo = solo | {key: keywords.pop(key) for key in ("agent", "opponents") if key in keywords}
    parent = check_scenario(keywords.pop("scenario", base.copy_with(solo=None)))
    scenario = resolve_with_dataset({"scenario": parent, **keywords})[0] if keywords else parent.scenario
    gains = {key: value for key, value in _with_gains_of(parent, keywords).items() if key in _GAINS_KEYS}
    return parent.copy_with(name, scenario=replace(scenario, gains=None), gains=gains, solo=solo, module=None)


def _users_id(name: str) -> EnvId | None:
    """Return what a user has registered under this name, with `register` or with `gym.register`."""
    if (spec := registered_id(name)) is None:
        return None
    keywords = {key: value for key, value in spec.kwargs.items() if key != "render_mode"}
    env_id = derived_id(
        name, _built_in_id(SOLO if entry_point_of(spec) == SOLO_ENTRY_POINT else DEFAULT), keywords
    )
    length = env_id.scenario.rules.episode_length
    return env_id.copy_with(
        scenario=env_id.scenario.with_rules(episode_length=min(length, spec.max_episode_steps or length))
    )


def find_id(name: object) -> EnvId:
    """Return a built-in or user-registered id. For `module:Id`, the module is imported first."""
    if isinstance(name, EnvId):
        return name
    if isinstance(name, str) and name in SCENARIOS:
        return _built_in_id(name)
    module, _, text = str(name).strip().removeprefix("d2d_gym:").rpartition(":")
    if module:
        import_object(f"{module}:__name__")
    known = [*SCENARIOS, SOLO, *filter(registered_id, gym.registry)]
    if text.lower() not in map(str.lower, known):
        fix = " Register your own with d2d_gym.register, and on the command line write it as module:Id."
        if text in gym.registry:
            fix = (
                " That id creates a subclass, a wrapped environment or an environment from another package. "
                "Pass the environment object instead of its id."
            )
        raise InputError(unknown("environment", text, known) + fix)
    text = text if text in known else check_choice("environment", text, known)
    env_id = _users_id(text)
    return _built_in_id(text) if env_id is None else env_id.copy_with(module=module or None)


def check_scenario(name: object) -> EnvId:
    """Return the id of a scenario. Raise for an id of the single-agent API."""
    if (env_id := find_id(name)).solo is not None:
        shown = SOLO if env_id == DEFAULT else env_id
        raise InputError(f"{shown} is a single-agent API, not a scenario. Use its scenario, {env_id.base}.")
    return env_id


def _with_gains_of(env_id: EnvId, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Add the environment's own gains to `settings`, unless the settings already have gains."""
    given = {key: value for key, value in settings.items() if key not in _GAINS_KEYS or value is not None}
    if given.get("replay") is False:
        del given["replay"]
    return given if "gains" in given else env_id.gains | given


def resolve(scenario: str = DEFAULT, **settings: Any) -> Scenario:
    """Return the scenario of an id, changed first by any `config` and then by the other `settings`."""
    return resolve_for(None, scenario, **settings)


def _sized(cell: CellConfig, source: GainSource | None, given: Mapping[str, Any]) -> CellConfig:
    """Resize `cell` to the N and K of the user's gains. The caller then applies the `given` settings."""
    if source is None:
        return cell
    channels, links, _ = source.drop_shape
    alone = given.get("num_cellular", cell.num_cellular) == 0
    expected = cell.num_channels, given.get("num_cellular"), given.get("num_channels")
    source.check_channels(cell.num_channels, channels in expected)
    with source.named():
        if channels > MAX_CHANNELS:
            raise InputError(
                f"gains has {channels:,} channels, but the limit is {MAX_CHANNELS:,}. If that axis holds "
                'drops, name the axes, as in axes="drop,tx,rx" (--axes).'
            )
        sites = 0 if alone else check_int("num_sites", given.get("num_sites", cell.num_sites), 1, MAX_SITES)
        sizes = {"num_d2d": max(links - sites, 1), "num_cellular": channels * sites, "num_channels": channels}
        of_sites = {name: given[name] for name in tagged(CellConfig, Tag.SITES) if name in given}
        return cell.replace(**sizes, **of_sites)


def resolve_for(
    source: GainSource | None, /, scenario: str = DEFAULT, config: Config = None, **settings: Any
) -> Scenario:
    """Resolve the settings as `resolve` does. The gains of `source` set N and K unless those are given."""
    check_keywords(settings, [*SETTINGS, "scenario", "config", "render_mode"], in_python=True)
    defaults = check_scenario(scenario).scenario
    if source is None and config is None and not settings:
        return defaults
    cell = defaults.config
    changes = dict[str, Any]()
    game = dict[str, Any]()
    if isinstance(config, CellConfig):
        cell = config
    elif isinstance(config, Mapping):
        config = migrate_cell(config)
        whole = config.keys() >= set(CELL_KEYS)
        check_keywords(config, CELL_KEYS)
        cell = (
            CellConfig(**config) if whole else _sized(cell, source, {**config, **settings}).replace(**config)
        )
    elif isinstance(config, str | os.PathLike):
        with reading(config):
            changes, game = read_scenario(config, CellConfig)
            cell = _sized(cell, source, changes | settings).replace(**changes)
            # Validate with discrete actions, so that a file may set the power levels without `action`.
            GameSettings(**dict[str, Any](action="discrete") | game)
    elif config is not None:
        raise InputError(
            f"config is {brief(config)}; give a CellConfig, its to_dict(), or the path of a scenario file."
        )
    else:
        cell = _sized(cell, source, settings)
    game |= {key: settings.pop(key) for key in GAME_KEYS if key in settings}
    resolved = Scenario(cell.replace(**settings) if settings else cell, defaults.rules.changed(**game))
    used = {name for part in parts_of(resolved) for name in part.reads}
    for name, fix in _NEEDS_A_PART.items():
        if (changes | settings).get(name) and name not in used:
            raise InputError(f"{name} applies {fix}.")
    for name, (reason, fix) in replaced_by_traffic(resolved).items():
        value = getattr(resolved.config, name)
        is_given = name in settings or (isinstance(config, Mapping) and not whole and name in config)
        if (
            is_given
            and (np.any(value) or (value is not None and name.endswith("_db")))
            and value != getattr(defaults.config, name)
        ):
            raise InputError(f"{name} is {brief(value)}, but {reason}; leave it out, and {fix}.")
    return resolved


def replaced_by_traffic(scenario: Scenario) -> dict[str, tuple[str, str]]:
    """Return the settings that this kind of traffic never reads, each with the reason and the fix."""
    if scenario.rules.traffic == FULL_BUFFER:
        return {}
    # A fixed cellular UE has no queue, and keeps its minimum rate.
    unused = {
        name: (
            "the packet size and deadline set the QoS under traffic",
            f"set packet_{role}_bits or max_delay_{role}_s",
        )
        for role in (("d2d",) if scenario.config.fixed_cellular else ("d2d", "cellular"))
        for name in (f"min_sinr_{role}_db", f"min_rate_{role}")
    }
    if scenario.rules.traffic == SINGLE:
        unused["packet_interval_s"] = "each UE has a single packet", 'set traffic="periodic" for more packets'
    return unused


def resolve_with_dataset(settings: Mapping[str, Any]) -> tuple[Scenario, GainDataset | None]:
    """Resolve settings that may include `gains`. Return the scenario, and any dataset of drops."""
    env_id = check_scenario(settings.get("scenario", DEFAULT))
    source = source_in(settings := _with_gains_of(env_id, settings))
    others = {name: value for name, value in settings.items() if name not in _GAINS_KEYS}
    scenario = resolve_for(source, **others | {"scenario": env_id})
    if source is None:
        return scenario, None
    dataset = GainDataset.of(source, scenario.config, scenario.rules.episode_length, settings)
    return scenario.with_dataset(dataset), dataset


def changed_settings(env_id: str, scenario: Scenario) -> dict[str, Any]:
    """Return the settings that differ from the environment's defaults, as JSON values."""
    defaults = find_id(env_id).scenario.to_dict()
    changed = {name: value for name, value in scenario.to_dict().items() if value != defaults[name]}
    # A default that follows from the objective does not count as a change.
    given = scenario.rules.as_given()
    # Nor does a minimum rate that follows from an SINR target.
    for role in (role for role in ("d2d", "cellular") if changed.get(f"min_sinr_{role}_db") is not None):
        given[f"min_rate_{role}"] = None
    return {
        name: value for name, value in changed.items() if value is None or given.get(name, value) is not None
    }


def nearest_id(scenario: Scenario, among: Iterable[str]) -> tuple[str, list[str]]:
    """Return the id that is closest to the scenario, and the settings that differ. The first wins a tie."""

    parts = parts_of(scenario)

    def distance(env_id: EnvId) -> tuple[int, ...]:
        both = [*parts, *parts_of(env_id.scenario)]
        names = [part.setting for part in both]
        unshared = [part for part in both if names.count(part.setting) == 1]
        return (
            not all(part.is_optional for part in unshared),
            env_id.scenario.rules.action != scenario.rules.action,
            len(unshared),
            (env_id.scenario.config.path_loss_exponent == 0) != (scenario.config.path_loss_exponent == 0),
            env_id.scenario.config.placement != scenario.config.placement,
            len(changed[env_id]),
        )

    def physical(original: Scenario) -> Scenario:
        return Scenario(original.config, original.rules.with_defaults(Tag.TRAINING, Tag.OBJECTIVE))

    ids = [env_id.copy_with(scenario=physical(env_id.scenario)) for env_id in map(find_id, among)]
    changed = {env_id: list(changed_settings(env_id, physical(scenario))) for env_id in ids}
    nearest = min(changed, key=distance)
    return str(nearest), changed[nearest]
