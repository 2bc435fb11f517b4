"""Resolve a user's arguments into `RunSettings`. Torch is not imported, so mistakes are reported quickly."""

import json
import os
import shlex
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from d2d_gym.agents.recipe import Training, load_recipe, resumed_recipe, tuned_reward
from d2d_gym.files.settings import read_scenario
from d2d_gym.game.ids import DEFAULT
from d2d_gym.game.recordings import DATASET_KEYS, HELD_OUT
from d2d_gym.game.scenario import Scenario
from d2d_gym.game.settings import EnvId, changed_settings, check_scenario, resolve_with_dataset
from d2d_gym.game.traffic import FULL_BUFFER
from d2d_gym.learned import run
from d2d_gym.learned.hyperparameters import ALGORITHMS, ChannelNetwork, Hyperparameters, values_of
from d2d_gym.policies.team import controller_of
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.conflicts import reset_conflicts
from d2d_gym.support.archives import read_checksummed
from d2d_gym.support.errors import InputError, check_choice, check_int
from d2d_gym.support.files import PathLike
from d2d_gym.support.flags import as_flags

_DEFAULTS = {"algo": "ppo", "env": DEFAULT, "view": "shared", "seed": 0}


def _resumed_gains(stored: Mapping[str, Any], settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keywords that reload a resumed run's gains. The caller may give a new location."""
    given = {key: settings[key] for key in ("gains", *DATASET_KEYS) if settings.get(key) is not None}
    if "gains" not in given and not (stored["gains"] and Path(stored["gains"]).exists()):
        raise InputError(
            f"The run was trained on gains from {stored['gains'] or 'an array'}, which are not stored with "
            "the run. Pass the same gains again as gains= (--gains)."
        )
    keywords = {key: stored[key] for key in ("gains", *DATASET_KEYS)} | given
    if not isinstance(keywords["gains"], str | os.PathLike):
        keywords["variable"] = given.get("variable")
    return keywords | {"replay": stored["replay"] or given.get("replay")}


def _with_functions_of(env: EnvId, stored: Mapping[str, Any]) -> dict[str, Any]:
    """Return the stored settings, with function names replaced by the functions registered for `env`."""
    names = env.scenario.to_dict()
    functions = env.scenario.users_code
    return {**stored} | {name: value for name, value in functions.items() if stored.get(name) == names[name]}


def flags_for(dataset_keywords: Mapping[str, Any]) -> list[str]:
    return as_flags({key: v for key, v in dataset_keywords.items() if (key, v) != ("held_out", HELD_OUT)})


def check_fit(settings: run.RunSettings) -> None:
    """Raise an `InputError` if the algorithm does not support the scenario, view or hyperparameters."""
    algo = settings.algo
    view = settings.view
    rules = settings.rules
    recipe = settings.recipe
    if algo == "dqn" and (view, rules.action) != ("shared", "discrete"):
        raise InputError(
            "dqn needs a shared policy with discrete actions. Use --view shared and --set action=discrete."
        )
    if recipe.constrained and (rules.has_hooks or rules.objective == "network_ee" or rules.link != "shannon"):
        raise InputError(
            "Constrained training uses its own reward, which does not support controls, link models, network "
            "EE or custom objectives. Remove --constrained, and raise miss_price instead."
        )
    if recipe.is_model_based and (view != "shared" or rules.reward != "ee"):
        raise InputError(
            f"{algo} optimises the objective directly, so view and reward cannot be changed. "
            "Choose an objective instead, for example with --set objective=fair."
        )
    if recipe.is_model_based and settings.config.fixed_cellular:
        raise InputError(
            f"{algo} sets the powers of all UEs, but the cellular UEs have fixed powers. Use --algo ppo."
        )
    if isinstance(recipe, ChannelNetwork) and (
        view != "shared" or rules.observation not in ("local", "neighbours")
    ):
        raise InputError(
            f"{algo} trains one shared policy on a built-in observation. Use --view shared, and set "
            "observation to local or neighbours."
        )
    if getattr(recipe, "empty_queue_ends", None) and rules.traffic == FULL_BUFFER:
        raise InputError("empty_queue_ends needs packet traffic. Remove it, or add --set traffic=periodic.")
    if getattr(recipe, "may_wait", None) and (view, rules.action) != ("shared", "continuous"):
        raise InputError("may_wait needs --view shared and continuous actions. Remove may_wait.")
    is_paced = (view, rules.average) == ("shared", "episode") and isinstance(rules.observation, str)
    if getattr(recipe, "sees_lag", None) and not is_paced:
        raise InputError(
            'sees_lag needs --view shared, a built-in observation and average="episode". '
            "Add --hp sees_lag=false."
        )
    if recipe.constrained and rules.average == "episode":
        raise InputError(
            'Constrained training penalises outages in each step, but average="episode" defines the QoS over '
            "whole episodes. Train with --hp constrained=false."
        )
    if recipe.constrained and recipe.learns_the_score:
        raise InputError(
            f"This {algo} run maximises the score, which already penalises outages. Remove --constrained."
        )
    if recipe.constrained and rules.reward not in ("ee", "harm", "team"):
        raise InputError(
            f"Constrained training does not support reward={rules.to_dict()['reward']}. "
            "Set reward to ee, harm or team, or train with --hp constrained=false."
        )


def _default_view(algo: str, scenario: Scenario) -> str:
    """Return the default view. Only "joint" can set the controller's action, but DQN does not support it."""
    return "joint" if len(controller_of(scenario)) and algo != "dqn" else "shared"


def _given_names(settings: Mapping[str, Any]) -> set[str]:
    """Return the names of the settings that the user gave, as keywords or in a scenario file."""
    path = settings.get("config")
    in_file = read_scenario(path, CellConfig)[1] if isinstance(path, str | os.PathLike) else {}
    return {*settings, *in_file}


def plan(
    choices: Mapping[str, Any],
    steps: int | None,
    recipe: PathLike | None,
    hyperparameters: Mapping[str, Any],
    settings: Mapping[str, Any],
    resumed: Path | None = None,
) -> run.RunSettings:
    """Return a run's settings. None in `choices` means the default, or the value of the `resumed` run."""
    stored = None
    settings = dict(settings)
    if resumed is not None:
        checkpoint = resumed / run.CHECKPOINT
        embedded = None
        if checkpoint.exists():
            embedded = read_checksummed(checkpoint, "checkpoint", run.FORMAT)[0]["settings"]
        stored = run.read_config(resumed, embedded)
    given = [("env", settings.pop("scenario", None)), *choices.items()]
    defaults = (
        _DEFAULTS if stored is None else stored | {"env": f"{stored.get('env_module', '')}:{stored['env']}"}
    )
    chosen = defaults | {name: value for name, value in given if value is not None}
    algo = check_choice("algo", chosen["algo"], ALGORITHMS)
    view = check_choice("view", chosen["view"], run.VIEWS)
    env = check_scenario(chosen["env"])
    seed = check_int("seed", chosen["seed"], 0, 2**32 - 1)
    changes = {**hyperparameters, **({} if steps is None else {"steps": steps})}
    if stored is not None and settings.get("config") is None:
        # Functions passed by the caller replace the stored names, which may not be importable.
        config, rules = (_with_functions_of(env, stored[part]) for part in ("config", "game"))
        functions = {name: settings[name] for name in config if callable(settings.get(name))}
        settings = rules | settings | {"config": CellConfig(**config | functions)}
    elif stored is not None:
        settings = {name: stored["game"][name] for name in ("reward", "qos_penalty")} | settings
    if stored is not None and "gains" in stored:
        settings |= _resumed_gains(stored["gains"], settings)
    scenario, dataset = resolve_with_dataset({"scenario": env, **settings})

    if choices.get("view") is None and stored is None:
        view = _default_view(algo, scenario)

    def recipe_under(target: Scenario) -> Hyperparameters:
        training = Training(algo, view, env, target)
        same_learner = stored and (algo, target.rules.action) == (stored["algo"], stored["game"]["action"])
        if stored and same_learner and recipe is None:
            return resumed_recipe(training, stored["recipe"], changes)
        return load_recipe(training, recipe, changes)

    if "reward" not in (given_names := _given_names(settings)):
        tuned = tuned_reward(Training(algo, view, env, scenario), recipe_under(scenario))
        scenario = scenario.with_rules(**{name: tuned[name] for name in tuned.keys() - given_names})
    sorts_gains = algo != "gnn" and (view, scenario.rules.observation) == ("shared", "global")
    if stored is not None:
        sorts_gains = stored["sorts_gains"]
    planned = run.RunSettings(algo, view, env, seed, recipe_under(scenario), scenario, sorts_gains, dataset)
    check_fit(planned)
    if stored is not None and (changed := run.differences(stored, planned.to_dict())):
        raise InputError(
            f"Cannot resume {resumed} with different settings: in that run, {changed[0]}. "
            "Remove that setting, or start a new run."
        )
    return planned


def _as_flags(flag: str, values: Mapping[str, Any]) -> list[str]:
    words = []
    for name, value in values.items():
        text = value if isinstance(value, str) else "none" if value is None else json.dumps(value)
        words += ["--steps", text] if name == "steps" else [flag, f"{name}={text}"]
    return words


def _training_of(settings: run.RunSettings) -> Training:
    return Training(settings.algo, settings.view, settings.env, settings.scenario)


def scoring_scenario(settings: run.RunSettings) -> Scenario:
    """Return the scenario in which a run is scored, which omits the recipe's training reward."""
    tuned = tuned_reward(_training_of(settings), settings.recipe)
    chosen = [name for name, value in tuned.items() if getattr(settings.rules, name) == value]
    defaults = settings.env.scenario.rules.as_given()
    return settings.scenario.with_rules(**{name: defaults[name] for name in chosen})


def scenario_flags(
    settings: run.RunSettings, layout_file: str = "LAYOUT.csv", also: Iterable[str] = ()
) -> list[str]:
    """Return `--set` flags for the settings that differ from the environment id's, and those in `also`."""
    changed = changed_settings(settings.env, scoring_scenario(settings))
    # A flag may reset a conflicting setting. If the run kept that setting, it needs a flag too.
    reset = reset_conflicts(settings.env.scenario.config, changed)
    kept = [name for name, default in reset.items() if getattr(settings.config, name) != default]
    values = settings.scenario.to_dict()
    changed |= {name: values[name] for name in (*kept, *also) if name != "noise_power_w"}
    return _as_flags("--set", changed | ({"layout": layout_file} if changed.get("layout") else {}))


def command_for(settings: run.RunSettings) -> str:
    """Return the `d2d-gym train` command that reproduces a run with these settings."""
    words = ["d2d-gym", "train", "--seed", str(settings.seed)]
    choices = {"algo": settings.algo, "env": settings.env.on_command_line, "view": settings.view}
    for name, value in choices.items():
        if value != (_DEFAULTS | {"view": _default_view(settings.algo, settings.scenario)})[name]:
            words += [f"--{name}", value]
    if settings.dataset is not None:
        keywords = settings.dataset.keywords
        words += flags_for(keywords | {"gains": keywords["gains"] or "GAINS.npy"})
    training = _training_of(settings)
    default_recipe = load_recipe(training)
    if settings.recipe.constrained and not default_recipe.constrained:
        words += ["--constrained"]
        default_recipe = load_recipe(training, changes={"constrained": True})
    values = values_of(settings.recipe)
    defaults = values_of(default_recipe)
    overrides = {name: value for name, value in values.items() if value != defaults.get(name)}
    reward = tuned_reward(training, settings.recipe)
    overrides_reward = any(getattr(settings.rules, name) != value for name, value in reward.items())
    flags = scenario_flags(settings, also=reward if overrides_reward else ())
    return shlex.join([*words, *flags, *_as_flags("--hp", overrides)])
