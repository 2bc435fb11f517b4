"""A run's hyperparameters: the learner's defaults, then our tuned recipe, then the user's changes."""

import dataclasses
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from d2d_gym.agents.hyperparameters import ALGORITHMS, Hyperparameters
from d2d_gym.files.settings import read_settings
from d2d_gym.game.parts import parts_of
from d2d_gym.game.rules import GameSettings
from d2d_gym.radio.config import CellConfig
from d2d_gym.support.errors import InputError, brief, check_float, check_int, unknown
from d2d_gym.support.files import PathLike, reading

_RECIPES = tomllib.loads(Path(__file__).with_name("recipes.toml").read_text(encoding="utf-8"))


def values_of(recipe: Hyperparameters) -> dict[str, Any]:
    """Return the hyperparameters that apply to a run, as it stores them."""
    return {name: value for name, value in vars(recipe).items() if value is not None}


def _settable(recipe: Hyperparameters) -> list[str]:
    optional = (each.name for each in dataclasses.fields(recipe) if each.metadata.get("optional"))
    return list(dict.fromkeys([*values_of(recipe), *optional]))


def _changed(recipe: Hyperparameters, changes: Mapping[str, Any]) -> Hyperparameters:
    fields = recipe.__dataclass_fields__
    known = _settable(recipe)
    checked = dict(changes)
    for name, value in changes.items():
        if name not in known and name != "constrained":
            if name in _RECIPES["constrained"]:
                raise InputError(f"{name} belongs to constrained training; add --constrained.")
            raise InputError(unknown("hyperparameter", name, known))
        limits = fields[name].metadata
        if "range" in limits:
            check = check_int if fields[name].type is int else check_float
            checked[name] = check(name, value, *limits["range"])
        elif not isinstance(value, bool):
            raise InputError(f"{name} is {brief(value)}; use true or false.")
    return dataclasses.replace(recipe, **checked)


def _tuned(
    algo: str, env: str, config: CellConfig, rules: GameSettings, constrained: bool
) -> Hyperparameters:
    """Return the defaults with the tables of recipes.toml that apply."""
    own = _RECIPES[algo]
    by_action = own.get("discrete") if rules.action == "discrete" else own
    if by_action is None:
        raise InputError(f'{algo} learns continuous actions only; with action="discrete", use --algo ppo.')
    by_part = []
    for part in parts_of(config, rules):
        if part.setting not in own:
            raise InputError(f"{algo} cannot learn under {part.setting}; use --algo ppo.")
        by_part.append(own[part.setting])
    tables = [_RECIPES["constrained"]] if constrained or own.get("constrained") is True else []
    tables += [own, by_action, *by_part, (by_part or [by_action])[0].get(env, {})]
    if constrained and isinstance(extra := by_action.get("constrained"), dict):
        tables += [extra, extra.get(env, {})]
    values = {name: value for table in tables for name, value in table.items() if not isinstance(value, dict)}
    values |= dict.fromkeys(values.pop("without", ()))
    return ALGORITHMS[algo](**values)


def load_recipe(
    algo: str,
    env: str,
    config: CellConfig,
    rules: GameSettings,
    path: PathLike | None = None,
    changes: Any = None,
) -> Hyperparameters:
    """Return the algorithm's recipe for this id and game, changed by the file at `path` and by `changes`."""
    changes = changes or {}
    written = dict[str, Any]()
    if path is not None:
        with reading(path):
            known = [*_settable(_tuned(algo, env, config, rules, False)), *_RECIPES["constrained"]]
            written = read_settings(path, known)
    recipe = _tuned(algo, env, config, rules, (written | changes).get("constrained") is True)
    if path is not None:
        with reading(path):
            recipe = _changed(recipe, written)
    return _changed(recipe, changes)
