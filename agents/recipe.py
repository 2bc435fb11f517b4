"""Resolve a run's hyperparameters from the algorithm's defaults, the tuned recipe and the user's changes."""

import dataclasses
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from d2d_gym.files.settings import read_settings
from d2d_gym.game.parts import parts_of
from d2d_gym.game.scenario import Scenario
from d2d_gym.game.settings import EnvId, find_id
from d2d_gym.game.state import Part
from d2d_gym.learned.hyperparameters import ALGORITHMS, Hyperparameters, Sb3, values_of
from d2d_gym.support.errors import InputError, brief, check_float, check_int, unknown
from d2d_gym.support.files import PathLike, reading

_RECIPES = tomllib.loads(Path(__file__).with_name("recipes.toml").read_text(encoding="utf-8"))


def _optional(recipe: Hyperparameters) -> list[str]:
    return [each.name for each in dataclasses.fields(recipe) if each.metadata.get("optional")]


def _settable(recipe: Hyperparameters) -> list[str]:
    return list(dict.fromkeys([*values_of(recipe), *_optional(recipe)]))


def _changed(recipe: Hyperparameters, changes: Mapping[str, Any]) -> Hyperparameters:
    fields = recipe.__dataclass_fields__
    known = _settable(recipe)
    checked = dict(changes)
    for name, value in changes.items():
        if name not in known and name != "constrained":
            if name in _RECIPES["constrained"]:
                raise InputError(f"{name} only applies to constrained training. Add --constrained.")
            raise InputError(unknown("hyperparameter", name, known))
        limits = fields[name].metadata
        if "range" in limits:
            check = check_int if fields[name].type is int else check_float
            checked[name] = check(name, value, *limits["range"])
        elif not isinstance(value, bool):
            raise InputError(f"{name} must be true or false, but is {brief(value)}.")
    return dataclasses.replace(recipe, **checked)


class Training(NamedTuple):
    """The choices that determine which tables of recipes.toml apply to a run."""

    algo: str
    view: str
    env: EnvId
    scenario: Scenario


def _describe_part(part: Part, scenario: Scenario) -> str:
    rules = scenario.rules
    names = {"objective": f"the objective {rules.objective_name}", "link": f"link={rules.link_name}"}
    return names.get(part.setting, part.setting)


def _tables(training: Training, constrained: bool) -> list[dict[str, Any]]:
    """Return the tables of recipes.toml that apply. Later ones override earlier ones."""
    algo, view, env, scenario = training
    algo_table = _RECIPES[algo]
    by_action = algo_table.get("discrete") if scenario.rules.action == "discrete" else algo_table
    if by_action is None:
        raise InputError(f'{algo} only supports continuous actions. With action="discrete", use --algo ppo.')
    by_part = []
    by_hook = []
    for part in parts_of(scenario):
        is_hook = part.setting in ("objective", "controls", "link", "link_adaptation")
        if not (issubclass(ALGORITHMS[algo], Sb3) if is_hook else part.setting in algo_table):
            raise InputError(f"{algo} does not support {_describe_part(part, scenario)}. Use --algo ppo.")
        if not is_hook:
            by_part.append(algo_table[part.setting])
        elif part.has_memory:
            by_hook.append(algo_table["dynamics"])
    by_id = (by_part or [by_action])[0].get(env.base, {})
    tables = [_RECIPES["constrained"]] if constrained or algo_table.get("constrained") is True else []
    has_per_ue_reward = view == "shared" and scenario.rules.reward in ("ee", "harm", "paced")
    tables += [
        algo_table,
        by_action,
        *by_hook,
        *by_part,
        by_id,
        by_id.get("shared", {}) if has_per_ue_reward else {},
    ]
    if constrained and isinstance(extra := by_action.get("constrained"), dict):
        tables += [extra, extra.get(env.base, {})]
    return tables


def _tuned(training: Training, constrained: bool) -> Hyperparameters:
    tables = _tables(training, constrained)
    values = {name: value for table in tables for name, value in table.items() if not isinstance(value, dict)}
    values |= dict.fromkeys(values.pop("without", ()))
    return ALGORITHMS[training.algo](**values)


def tuned_reward(training: Training, recipe: Hyperparameters) -> dict[str, Any]:
    """Return the reward settings that the recipe uses for training in place of the environment's defaults."""
    env_rules = training.env.scenario.rules
    base_rules = find_id(training.env.base).scenario.rules
    if training.view != "shared" or recipe.constrained or env_rules.reward != base_rules.reward:
        return {}
    tables = _tables(training._replace(scenario=training.scenario.with_rules(reward="ee")), False)
    reward_table: dict[str, Any] = next((table["game"] for table in tables[::-1] if "game" in table), {})
    # A tuned penalty is only valid at the reward scale for which it was tuned.
    scales = {
        each.reward_settings
        for each in (training.scenario.rules.changed(qos_penalty=None), env_rules, base_rules)
    }
    has_default_scale = len(scales) == 1
    return {name: value for name, value in reward_table.items() if name == "reward" or has_default_scale}


def load_recipe(training: Training, path: PathLike | None = None, changes: Any = None) -> Hyperparameters:
    """Return the tuned hyperparameters, overridden by the TOML file at `path` and then by `changes`."""
    changes = changes or {}
    from_file = dict[str, Any]()
    if path is not None:
        with reading(path):
            from_file = read_settings(path, [*_settable(_tuned(training, False)), *_RECIPES["constrained"]])
    recipe = _tuned(training, (from_file | changes).get("constrained") is True)
    if path is not None:
        with reading(path):
            recipe = _changed(recipe, from_file)
    return _changed(recipe, changes)


def resumed_recipe(
    training: Training, stored: Mapping[str, Any], changes: Mapping[str, Any]
) -> Hyperparameters:
    """Return a stored recipe with `changes` applied. Optional hyperparameters that it lacks stay unset."""
    recipe = load_recipe(training, None, {**stored, **changes})
    unset: dict[str, Any] = dict.fromkeys(set(_optional(recipe)) - {*stored, *changes})
    return dataclasses.replace(recipe, **unset)
