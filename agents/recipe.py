"""A run's hyperparameters: the learner's defaults, then our tuned recipe, then the user's changes."""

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
                raise InputError(f"{name} belongs to constrained training; add --constrained.")
            raise InputError(unknown("hyperparameter", name, known))
        limits = fields[name].metadata
        if "range" in limits:
            check = check_int if fields[name].type is int else check_float
            checked[name] = check(name, value, *limits["range"])
        elif not isinstance(value, bool):
            raise InputError(f"{name} is {brief(value)}; use true or false.")
    return dataclasses.replace(recipe, **checked)


class Training(NamedTuple):
    """What decides which tables of recipes.toml apply to a run."""

    algo: str
    view: str
    env: EnvId
    scenario: Scenario


def _in_words(part: Part, scenario: Scenario) -> str:
    rules = scenario.rules
    names = {"objective": f"the objective {rules.objective_name}", "link": f"link={rules.link_name}"}
    return names.get(part.setting, part.setting)


def _tables(training: Training, constrained: bool) -> list[dict[str, Any]]:
    """Return the tables of recipes.toml that apply. Later ones override earlier ones."""
    algo, view, env, scenario = training
    own = _RECIPES[algo]
    by_action = own.get("discrete") if scenario.rules.action == "discrete" else own
    if by_action is None:
        raise InputError(f'{algo} learns continuous actions only; with action="discrete", use --algo ppo.')
    by_part = []
    of_hooks = []
    for part in parts_of(scenario):
        is_hook = part.setting in ("objective", "controls", "link", "link_adaptation")
        if not (issubclass(ALGORITHMS[algo], Sb3) if is_hook else part.setting in own):
            raise InputError(f"{algo} cannot learn under {_in_words(part, scenario)}; use --algo ppo.")
        if not is_hook:
            by_part.append(own[part.setting])
        elif part.has_memory:
            of_hooks.append(own["dynamics"])
    by_id = (by_part or [by_action])[0].get(env.base, {})
    tables = [_RECIPES["constrained"]] if constrained or own.get("constrained") is True else []
    pays_each_ue = view == "shared" and scenario.rules.reward in ("ee", "harm", "paced")
    tables += [own, by_action, *of_hooks, *by_part, by_id, by_id.get("shared", {}) if pays_each_ue else {}]
    if constrained and isinstance(extra := by_action.get("constrained"), dict):
        tables += [extra, extra.get(env.base, {})]
    return tables


def _tuned(training: Training, constrained: bool) -> Hyperparameters:
    tables = _tables(training, constrained)
    values = {name: value for table in tables for name, value in table.items() if not isinstance(value, dict)}
    values |= dict.fromkeys(values.pop("without", ()))
    return ALGORITHMS[training.algo](**values)


def tuned_reward(training: Training, recipe: Hyperparameters) -> dict[str, Any]:
    """Return the settings of the reward that the recipe trains on, where they differ from the id's own."""
    own = training.env.scenario.rules
    usual = find_id(training.env.base).scenario.rules
    if training.view != "shared" or recipe.constrained or own.reward != usual.reward:
        return {}
    tables = _tables(training._replace(scenario=training.scenario.with_rules(reward="ee")), False)
    game: dict[str, Any] = next((table["game"] for table in tables[::-1] if "game" in table), {})
    # A tuned penalty holds only on the scale of rewards for which it was tuned.
    scales = {
        each.reward_settings for each in (training.scenario.rules.changed(qos_penalty=None), own, usual)
    }
    is_usual = len(scales) == 1
    return {name: value for name, value in game.items() if name == "reward" or is_usual}


def load_recipe(training: Training, path: PathLike | None = None, changes: Any = None) -> Hyperparameters:
    """Return the algorithm's recipe for this id and game, changed by the file at `path` and by `changes`."""
    changes = changes or {}
    written = dict[str, Any]()
    if path is not None:
        with reading(path):
            written = read_settings(path, [*_settable(_tuned(training, False)), *_RECIPES["constrained"]])
    recipe = _tuned(training, (written | changes).get("constrained") is True)
    if path is not None:
        with reading(path):
            recipe = _changed(recipe, written)
    return _changed(recipe, changes)


def resumed_recipe(
    training: Training, stored: Mapping[str, Any], changes: Mapping[str, Any]
) -> Hyperparameters:
    """Return a stored recipe with `changes`. An option that it lacks stays off, even if ours has it."""
    recipe = load_recipe(training, None, {**stored, **changes})
    unset: dict[str, Any] = dict.fromkeys(set(_optional(recipe)) - {*stored, *changes})
    return dataclasses.replace(recipe, **unset)
