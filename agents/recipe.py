"""Hyperparameters: a small TOML file per algorithm, with overrides."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from d2d_gym.files.settings import read_settings
from d2d_gym.game.settings import GameSettings
from d2d_gym.support.errors import InputError, brief, check_choice, check_float, check_int, unknown
from d2d_gym.support.files import PathLike, reading

ALGORITHMS = ("ppo", "sac", "td3", "gnn", "rloo")
MAX_STEPS = 10**12
_RECIPES = Path(__file__).parent / "recipes"
_CONSTRAINED = "constrained"

_RANGES: dict[str, tuple[float, float]] = {
    "steps": (1, MAX_STEPS),
    "parallel_ues": (1, 10**6),
    "batch_size": (2, 10**6),
    "epochs": (1, 1000),
    "gradient_steps": (1, 1000),
    "buffer_size": (1, 10**7),
    "random_steps": (0, 10**9),
    "layers": (1, 32),
    "width": (1, 4096),
    "learning_rate": (1e-8, 1),
    "gamma": (0, 1),
    "log_std_init": (-10, 2),
    "log_std_final": (-10, 2),
    "entropy": (0, 10),
    "target_entropy": (-100, 100),
    "noise_init": (0, 2),
    "noise_final": (0, 2),
    "actor_wait": (0, 1),
    "actor_pace": (0, 10),
    "qos_weight": (0, 1e6),
    "qos_margin": (0, 100),
    "other_sizes_share": (0, 1),
    "other_sizes_max": (1, 200),
    "passes": (1, 20),
    "pairs_of_tries": (1, 100),
    "qos_steepness": (1, 20),
    "least_episodes": (2, 10**5),
    "adam_beta2": (0, 0.99999),
    "max_grad_norm": (1e-3, 1e6),
    "qos_room": (0, 20),
    "first_multiplier": (1e-2, 1e4),
}
_CHOICES = {"objective": ("sum_ee", "fair")}


def _override(recipe: dict[str, Any], changes: Mapping[str, Any]) -> None:
    for name, value in changes.items():
        if name not in recipe and name in _read(_CONSTRAINED):
            raise InputError(f"{name} belongs to constrained training; add --constrained.")
        if name not in recipe:
            raise InputError(unknown("hyperparameter", name, recipe))
        if name in _CHOICES:
            value = check_choice(name, value, _CHOICES[name])
        elif isinstance(recipe[name], bool):
            if not isinstance(value, bool):
                raise InputError(f"{name} is {brief(value)}; use true or false.")
        elif isinstance(recipe[name], int):
            value = check_int(name, value, *map(int, _RANGES[name]))
        else:
            value = check_float(name, value, *_RANGES[name])
        recipe[name] = value


def _read(name: str) -> dict[str, Any]:
    recipe = tomllib.loads((_RECIPES / f"{name}.toml").read_text(encoding="utf-8"))
    del recipe["format"]
    return recipe


def hyperparameters_of(algo: str) -> list[str]:
    """Those of the algorithm in any game."""
    names = [path.stem for path in sorted(_RECIPES.glob(f"{algo}*.toml"))]
    return [key for name in [*names, _CONSTRAINED] for key in _read(name)]


def _usual(algo: str, env: str, rules: GameSettings, constrained: bool) -> dict[str, Any]:
    """The algorithm's file, with those that change it laid over it."""
    stem = f"{algo}{'-discrete' * (rules.action == 'discrete')}"
    if not (_RECIPES / f"{stem}.toml").exists():
        raise InputError(f'{algo} learns continuous actions only; with action="discrete", use --algo ppo.')
    if rules.has_queues and not (_RECIPES / f"{algo}-traffic.toml").exists():
        raise InputError(f"{algo} learns for UEs that always have data; under traffic, use --algo ppo.")
    recipe = _read(stem)
    if recipe.get(_CONSTRAINED) or constrained:
        recipe = _read(_CONSTRAINED) | recipe
    names = [f"{algo}-traffic" if rules.has_queues else f"{stem}-{env}"]
    for name in names + [f"{stem}-{_CONSTRAINED}", f"{stem}-{_CONSTRAINED}-{env}"] * constrained:
        recipe |= _read(name) if (_RECIPES / f"{name}.toml").exists() else {}
    return recipe


def load_recipe(
    algo: str,
    env: str,
    rules: GameSettings,
    path: PathLike | None = None,
    changes: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """The algorithm's recipe for this id and game, changed by the file at `path`, and then by `changes`."""
    changes, written = dict(changes or {}), dict[str, Any]()
    if path is not None:
        with reading(path):
            written = read_settings(path, [*_usual(algo, env, rules, False), *_read(_CONSTRAINED)])
    asked = (written | changes).get(_CONSTRAINED)
    recipe = _usual(algo, env, rules, asked is True)
    if asked is not None:
        recipe.setdefault(_CONSTRAINED, False)
    if path is not None:
        with reading(path):
            _override(recipe, written)
    _override(recipe, changes)
    return recipe
