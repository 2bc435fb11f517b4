"""Load saved agents as policies. Only loading an SB3 zip executes code from the file."""

import importlib.resources
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium.spaces import flatdim

from d2d_gym.game.drops import Drops
from d2d_gym.game.game import Game
from d2d_gym.game.hooks import class_in, describe
from d2d_gym.game.ids import SCENARIOS
from d2d_gym.game.migration import migrate_agent
from d2d_gym.game.observations import LEVELS, Level
from d2d_gym.game.parts import parts_of
from d2d_gym.game.recordings import DropFingerprints
from d2d_gym.game.rules import LINK_KEYS, GameSettings
from d2d_gym.game.scenario import Scenario
from d2d_gym.game.settings import nearest_id
from d2d_gym.learned import run
from d2d_gym.learned.hyperparameters import ALGORITHMS, ChannelNetwork
from d2d_gym.learned.networks.channel_net import ChannelPolicy
from d2d_gym.learned.networks.channel_reader import Inputs
from d2d_gym.learned.networks.mlp import JointMlp, Mlp, SharedMlp, StochasticMlp
from d2d_gym.learned.zips import load_zip
from d2d_gym.policies.origin import MODEL_BASED, MODEL_FREE, Origin, hash_of
from d2d_gym.policies.policy import MismatchError, Policy
from d2d_gym.radio import draws
from d2d_gym.radio.config import CellConfig, size_in_words
from d2d_gym.support.archives import parsing, read_checksummed
from d2d_gym.support.errors import reference_to, require_extra
from d2d_gym.support.fields import Tag, tagged
from d2d_gym.support.files import reading
from d2d_gym.support.snapshot import Snapshot

_HOOKS = "dynamics", "controls"
SHIPPED = Path(str(importlib.resources.files("d2d_gym.agents"))) / "trained"


def _observation_of(stored: str, rules: GameSettings) -> Level:
    """Return the observation that a run was trained on. The caller must supply a custom function."""
    if stored in LEVELS:
        return stored
    supplied = rules.observation
    if callable(supplied) and reference_to(supplied).split(":")[-1] == stored.split(":")[-1]:
        return supplied
    raise MismatchError(
        "the agent was trained with a custom observation function, and loading a run never imports code. "
        f"Use --set observation={stored}."
    )


def observed_sample(scenario: Scenario) -> list[float]:
    """Return sample values of a custom observation function on a fixed drop, to identify the function."""
    if not callable(scenario.rules.observation):
        return []
    with Snapshot([scenario.rules]):
        game = Drops(1, 0, draws.VALIDATION).start(scenario.with_rules(reward="ee"), 0, 1)
        game.step(np.zeros(game.state.powers_w.shape, np.float32))
        return [float(f"{value:.4g}") for value in game.observation.ue_observations(game.state)[0, 0, :32]]


def _has_cellular_agents(cell: Mapping[str, Any]) -> bool:
    return cell.get("num_cellular") != 0 and not cell.get("fixed_cellular")


def _parts_of_run(settings: dict[str, Any]) -> dict[str, Any]:
    """Return the run's value of each setting that enables a part."""
    stored = settings["config"] | settings["game"]
    return {name: stored[name] for kind in (CellConfig, GameSettings) for name in tagged(kind, Tag.PART)}


def _link_as_trained(stored: dict[str, Any], rules: GameSettings) -> dict[str, Any]:
    """Return link settings that reproduce a run's observations and actions. Only "nr" extends these."""
    if stored["link"] != "nr":
        return {name: getattr(GameSettings, name) for name in LINK_KEYS}
    if rules.link != "nr" or (stored["link_adaptation"] == "agent" and rules.link_adaptation != "agent"):
        raise MismatchError(
            "the agent was trained to observe the NR link layer or to choose its back-off. Use --set link=nr "
            f"--set link_adaptation={stored['link_adaptation']}."
        )
    return {}


def _as_trained(settings: dict[str, Any], scenario: Scenario) -> Game:
    """Return a `Game` of this scenario under the run's training rules, without importing the run's code."""
    stored = settings["game"]
    hooks = {name: getattr(scenario.rules, name) if stored[name] else None for name in _HOOKS}
    for name, hook in hooks.items():
        if stored[name] and class_in(stored[name]).split(":")[-1] != type(hook).__qualname__:
            raise MismatchError(
                f"the agent observes the state of custom {name}, and loading a run never imports code. "
                f"Use --set {name}={class_in(stored[name])}."
            )
    overrides = {
        "reward": "ee",
        "episode_length": scenario.rules.episode_length,
        "observation": _observation_of(stored["observation"], scenario.rules),
        **hooks,
    }
    if ":" in stored["objective"]:  # A custom objective affects only the units of the observed harm.
        overrides["objective"] = scenario.rules.planned_objective
    trained = GameSettings(**stored | overrides | _link_as_trained(stored, scenario.rules))
    current_parts = {part.setting: part for part in parts_of(scenario)}
    for setting, value in _parts_of_run(settings).items():
        was_on = value != getattr(GameSettings, setting, None)
        if was_on != (setting in current_parts) and (was_on or not current_parts[setting].is_optional):
            raise MismatchError(
                f"the agent was trained with {setting}={value}, and cannot run in this scenario. "
                f"Use --set {setting}={value}."
            )
    config = scenario.config
    if settings["config"]["battery_j"] is None and config.battery_j is not None:
        config = config.replace(battery_j=None)
    return Game(Scenario(config, trained, scenario.gains))


def build_policy(settings: dict[str, Any], weights: dict[str, np.ndarray], scenario: Scenario) -> Policy:
    """Build the policy for `scenario` from a run's `settings` and `weights`."""
    if settings["algo"] == "gnn":
        require_extra("torch")
        from d2d_gym.learned.networks.graph_net import GraphPolicy

        return GraphPolicy(scenario, settings["recipe"], weights)
    trained = _as_trained(settings, scenario)
    if issubclass(ALGORITHMS[settings["algo"]], ChannelNetwork):
        if scenario.config.num_agents > scenario.config.num_d2d and not _has_cellular_agents(
            settings["config"]
        ):
            raise MismatchError(
                "the agent was trained only on D2D pairs, not on cellular UEs. Use --set num_cellular=0."
            )
        policy: Policy = ChannelPolicy(trained.scenario, weights, Inputs.of_run(settings))
    else:
        policy = _mlp_policy(settings, weights, trained)
    policy.sets_only_powers = trained.controls is None
    policy.rules = policy.rules.changed(controls=scenario.rules.controls)
    policy.scenario = Scenario(scenario.config, policy.rules)
    policy.config = scenario.config
    policy.parts = parts_of(scenario)
    policy.observe_only(trained.observation.part_features)
    return policy


def _mlp_policy(settings: dict[str, Any], weights: dict[str, np.ndarray], trained: Game) -> Policy:
    config = trained.config
    joint = settings["view"] == "joint"
    network = Mlp(weights, settings["algo"])
    sizes = {name: settings["config"][name] for name in tagged(CellConfig, Tag.SIZE)}
    trained_config = CellConfig(**sizes, placement="hex-cells")  # This placement accepts any sizes.
    if trained_config.num_channels != config.num_channels or (
        joint and size_in_words(trained_config) != size_in_words(config)
    ):
        current = config.to_dict() | ({} if joint else {"num_d2d": sizes["num_d2d"]})
        flags = [f"--set {name}={size}" for name, size in sizes.items() if size not in (None, current[name])]
        raise MismatchError(
            f"the agent was trained with {size_in_words(trained_config)}, but this scenario has "
            f"{size_in_words(config)}. Use {' '.join(flags)}."
        )
    if (network.inputs,) != (shape := trained.sized(trained.rules.observation).space(not joint).shape):
        raise MismatchError(
            f"the agent was trained on {network.inputs} observation features with "
            f"{size_in_words(trained_config)}, but this scenario gives {shape[0]}. "
            "Use the same settings as in training."
        )
    space = trained.actions.space(not joint)
    may_wait = bool(settings["recipe"].get("may_wait"))
    if trained.controls is not None and network.outputs != flatdim(space) + may_wait:
        raise MismatchError(
            f"the agent was trained with different controls, and its actions do not fit {space}. "
            "Use controls with the same owner, size and choices as in training."
        )
    if joint:
        return JointMlp(trained, network)
    draws_actions = settings["recipe"].get("stochastic") and trained.rules.action == "discrete"
    kind = StochasticMlp if draws_actions else SharedMlp
    return kind(trained, network, settings["sorts_gains"], settings["recipe"])


def _with_value(name: str, value: Any) -> str:
    """Return a setting's name for a note, with its value if that is a single number."""
    return f"{name} ({value:g})" if type(value) in (int, float) else name


def _origin(meta: dict[str, Any], weights: dict[str, np.ndarray]) -> Origin:
    algo = meta["settings"]["algo"]
    has_model = algo == "gnn" or issubclass(ALGORITHMS[algo], ChannelNetwork)
    method = MODEL_BASED if has_model else MODEL_FREE
    return Origin(method, meta["steps"], hash_of(weights), meta["trained_on"], meta["trained_for"])


def _load_agent(path: Path, scenario: Scenario, directory: Path | None = None) -> Policy:
    meta, weights = read_checksummed(path, "agent", run.FORMAT)
    with parsing("a d2d-gym agent"):
        meta = migrate_agent(meta)
        settings = meta["settings"]
        if directory is not None:
            run.read_config(directory, settings)
        names = DropFingerprints._fields if "gains" in settings else ()
        fingerprints = [weights.pop(run.FINGERPRINTS + name) for name in names]
        with reading(path):
            policy = build_policy(settings, weights, scenario)
        policy.fingerprints = DropFingerprints(*fingerprints) if fingerprints else None
        current = scenario.config.to_dict()
        changed = [name for name, value in settings["config"].items() if current[name] != value]
        game = settings["game"]
        rules = scenario.rules
        for name in (name for name in _HOOKS if game[name]):
            if game[name].partition(":")[2] != str(describe(getattr(rules, name))).partition(":")[2]:
                changed.append(name)
        link = rules.to_dict()
        changed += [
            name for name in LINK_KEYS if str(game[name]).split(":")[-1] != str(link[name]).split(":")[-1]
        ]
        if game["objective"] == rules.objective_name and game["miss_price"] != rules.miss_price:
            changed.append("miss_price")
        notes = [policy.note] if policy.note else []
        if game["controls"] and rules.controls.owner == "cell" and settings["view"] == "shared":
            notes.append("the agent sets only the powers, so the controller uses its default action")
        if fingerprints:
            notes.append(f"trained on the gains of {Path(settings['gains']['gains'] or 'an array').name}")
        if meta["trained_on"] != settings["env"]:
            notes.append(f"trained on {meta['trained_on']}, which {settings['env']} replaces")
        if changed:
            in_training = settings["config"] | game
            trained_with = ", ".join(_with_value(name, in_training[name]) for name in changed)
            notes.append(f"trained on {settings['env']} with other values of {trained_with}")
        elif (learned_on := meta.get("observed")) and observed_sample(scenario) != learned_on:
            notes.append("the observation function gives other values than it did in training")
        if meta["steps"] < settings["recipe"]["steps"]:
            notes.append(f"training stopped at {meta['steps']:,} of {settings['recipe']['steps']:,} steps")
        policy.origin = _origin(meta, weights)
    policy.note = "; ".join(notes)
    policy.note_other_objective(scenario.rules.objective_name)
    return policy


def _nearest_folder(scenario: Scenario) -> Path:
    # An agent that was trained only on pairs has no network for cellular UEs.
    needs_cellular = scenario.config.num_agents > scenario.config.num_d2d
    ids = [env for env, spec in SCENARIOS.items() if _has_cellular_agents(spec.cell) or not needs_cellular]
    return SHIPPED / nearest_id(scenario, [env for env in ids if (SHIPPED / env).is_dir()])[0]


def is_shipped_for(name: str, scenario: Scenario) -> bool:
    """Whether the environment most similar to `scenario` has pretrained weights for a `learned-` name."""
    return (_nearest_folder(scenario) / f"{name.removeprefix('learned-')}.npz").exists()


def load_learned(name: str, scenario: Scenario) -> Policy:
    """Load the pretrained agent of the environment that is most similar to `scenario`."""
    level = name.removeprefix("learned-")
    folder = _nearest_folder(scenario)
    if not (path := folder / f"{level}.npz").exists():
        shipped = " or ".join(f"learned-{file.stem}" for file in sorted(folder.glob("*.npz")))
        raise MismatchError(f"{name} is not available for {folder.name} or similar scenarios. Use {shipped}.")
    policy = _load_agent(path, scenario)
    policy.knows = level
    return policy


def load_path(path: Path, scenario: Scenario) -> Any:
    """Return the policy of a run directory or an agent file, or the model in an SB3 zip."""
    if path.is_dir():
        run.read_config(path)
        return _load_agent(path / run.AGENT, scenario, path)
    # SB3 does not append ".zip" to a file name that contains a dot.
    if path.suffix.lower() == ".zip" or _holds_sb3_model(path):
        return load_zip(path, scenario)
    return _load_agent(path, scenario)


def _holds_sb3_model(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return "_stable_baselines3_version" in archive.namelist()
    except Exception:  # `_load_agent` will report the error.
        return False
