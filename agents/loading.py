"""Saved agents as policies. Only an SB3 zip runs code from the file."""

import zipfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from d2d_gym.agents import run
from d2d_gym.agents.hyperparameters import ALGORITHMS, ChannelNetwork
from d2d_gym.agents.networks.channel_net import ChannelPolicy
from d2d_gym.agents.networks.channel_reader import Inputs
from d2d_gym.agents.networks.mlp import JointMlp, Mlp, SharedMlp, StochasticMlp
from d2d_gym.agents.zips import load_zip
from d2d_gym.game.drops import Drops
from d2d_gym.game.game import Game
from d2d_gym.game.ids import SCENARIOS
from d2d_gym.game.observations import LEVELS, Level
from d2d_gym.game.recordings import DropFingerprints
from d2d_gym.game.rules import GameSettings
from d2d_gym.game.settings import nearest_id
from d2d_gym.game.traffic import FULL_BUFFER
from d2d_gym.policies.policy import MismatchError, Policy
from d2d_gym.radio import draws
from d2d_gym.radio.config import CellConfig, size_in_words
from d2d_gym.support.archives import parsing, read_checksummed
from d2d_gym.support.errors import reference_to, require_extra
from d2d_gym.support.files import reading
from d2d_gym.support.snapshot import Snapshot

SHIPPED = Path(__file__).parent / "trained"
# With their defaults, which hold for the runs of releases that lack them.
_LATER_SIZES = {"num_sites": 1, "fixed_cellular": False}


def _observation_of(stored: str, rules: GameSettings) -> Level:
    """Return the level that a run learned on. No function is imported, so the caller must bring it."""
    if stored in LEVELS:
        return stored
    own = rules.observation
    if callable(own) and reference_to(own).split(":")[-1] == stored.split(":")[-1]:
        return own
    raise MismatchError(
        f"the agent observes through code, which a run may not run; use --set observation={stored}."
    )


def observed_sample(config: CellConfig, rules: GameSettings) -> list[float]:
    """Return some values of a user's observation function on a fixed drop, by which it can be recognised."""
    if not callable(rules.observation):
        return []
    with Snapshot([rules]):
        game = Drops(1, 0, draws.VALIDATION).start(config, replace(rules, reward="ee"), 0, 1)
        game.step(np.zeros(game.state.powers_w.shape, np.float32))
        return [float(f"{value:.4g}") for value in game.observation.rows(game.state)[0, 0, :32]]


def _has_cellular_agents(cell: Mapping[str, Any]) -> bool:
    return cell.get("num_cellular") != 0 and not cell.get("fixed_cellular")


def _check_traffic(settings: dict[str, Any], rules: GameSettings) -> None:
    kind = settings["game"].get("traffic", FULL_BUFFER)
    if (kind != FULL_BUFFER) != rules.has_queues:
        raise MismatchError(
            f"the agent learned with {kind} traffic, and cannot play this; use --set traffic={kind}."
        )


def build_policy(
    settings: dict[str, Any], weights: dict[str, np.ndarray], config: CellConfig, rules: GameSettings
) -> Policy:
    """Return the policy of a run's `settings` and `weights`, to play in `config` under `rules`."""
    if settings["algo"] == "gnn":
        require_extra("torch")
        from d2d_gym.agents.networks.graph_net import GraphPolicy

        return GraphPolicy(config, rules, settings["recipe"], weights)
    level = _observation_of(settings["game"]["observation"], rules)
    if issubclass(ALGORITHMS[settings["algo"]], ChannelNetwork):
        _check_traffic(settings, rules)
        if config.num_agents > config.num_d2d and not _has_cellular_agents(settings["config"]):
            raise MismatchError(
                "the agent learned to play pairs alone, and no cellular UE; use --set num_cellular=0."
            )
        learned_under = GameSettings(**settings["game"] | {"reward": "ee", "observation": level})
        return ChannelPolicy(config, learned_under, weights, Inputs.of_run(settings))
    joint, network = settings["view"] == "joint", Mlp(weights, squashed=settings["algo"] != "ppo")
    sizes = {name: settings["config"].get(name) for name in ("num_d2d", "num_cellular", "num_channels")}
    sizes |= {
        name: settings["config"][name]
        for name in _LATER_SIZES
        if settings["config"].get(name, 0) > _LATER_SIZES[name]
    }
    own = CellConfig(**sizes, placement="hex-cells")  # a placement that takes any sizes
    if own.num_channels != config.num_channels or (joint and size_in_words(own) != size_in_words(config)):
        needed = {name: size for name, size in sizes.items() if joint or name != "num_d2d"}
        flags = [f"--set {name}={size}" for name, size in needed.items() if size is not None]
        raise MismatchError(
            f"the agent learned with {size_in_words(own)}, and does not fit {size_in_words(config)}; "
            f"use {' '.join(flags)}."
        )
    _check_traffic(settings, rules)
    trained = Game(config, GameSettings(**settings["game"] | {"reward": "ee", "observation": level}))
    if (network.inputs,) != (shape := trained.sized(level).space(not joint).shape):
        raise MismatchError(
            f"the agent learned on {network.inputs} features with {size_in_words(own)}, and would get "
            f"{shape[0]} here; use the settings of its training."
        )
    if joint:
        return JointMlp(trained, network)
    draws_actions = settings["recipe"].get("stochastic") and trained.rules.action == "discrete"
    return (StochasticMlp if draws_actions else SharedMlp)(trained, network, "sorts_gains" in settings)


def _load_agent(path: Path, config: CellConfig, rules: GameSettings, directory: Path | None = None) -> Policy:
    meta, weights = read_checksummed(path, "agent", run.FORMAT)
    with parsing("a d2d-gym agent"):
        settings = meta["settings"]
        if directory is not None:
            run.read_config(directory, settings)
        names = DropFingerprints._fields if "gains" in settings else ()
        fingerprints = [weights.pop(run.FINGERPRINTS + name) for name in names]
        with reading(path):
            policy = build_policy(settings, weights, config, rules)
        policy.fingerprints = DropFingerprints(*fingerprints) if fingerprints else None
        here, there = config.to_dict(), CellConfig().to_dict() | settings["config"]
        changed = [name for name, value in there.items() if here[name] != value]
        notes = [policy.note] if policy.note else []
        if fingerprints:
            notes.append(f"trained on the gains of {Path(settings['gains']['gains'] or 'an array').name}")
        if changed:
            notes.append(f"trained on {settings['env']} with other values of {', '.join(changed)}")
        elif (learned_on := meta.get("observed")) and observed_sample(config, rules) != learned_on:
            notes.append("its observation function gives other values than the one that it learned on")
        if meta["steps"] < settings["recipe"]["steps"]:
            notes.append(f"training stopped at {meta['steps']:,} of {settings['recipe']['steps']:,} steps")
    policy.note = "; ".join(notes)
    return policy


def load_shipped(name: str, config: CellConfig, rules: GameSettings) -> Policy:
    return _load_agent(SHIPPED / f"{name}.npz", config, rules)


def load_learned(name: str, config: CellConfig, rules: GameSettings) -> Policy:
    """Return the agent of the id most like this game. Where a level has none, the one below it plays."""
    level = name.removeprefix("learned-")
    # An agent that learned to play pairs alone has no network for a cellular UE.
    needs_cellular = config.num_agents > config.num_d2d
    ids = [env for env, own in SCENARIOS.items() if _has_cellular_agents(own.cell) or not needs_cellular]
    folder = SHIPPED / nearest_id(config, rules, [env for env in ids if (SHIPPED / env).is_dir()])[0]
    found = next(own for own in [*LEVELS][[*LEVELS].index(level) :: -1] if (folder / f"{own}.npz").exists())
    policy = _load_agent(folder / f"{found}.npz", config, rules)
    policy.knows = level
    if found != level:
        policy.add_note(f"it plays as learned-{found}, since no agent that knows more is shipped for this id")
    return policy


def load_path(path: Path, config: CellConfig, rules: GameSettings) -> Any:
    """Return the policy of a run directory or an agent file, or the model in an SB3 zip."""
    if path.is_dir():
        run.read_config(path)
        return _load_agent(path / run.AGENT, config, rules, path)
    # SB3 leaves ".zip" off a name that has a dot in it.
    if path.suffix.lower() == ".zip" or _holds_sb3_model(path):
        return load_zip(path, config, rules)
    return _load_agent(path, config, rules)


def _holds_sb3_model(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return "_stable_baselines3_version" in archive.namelist()
    except Exception:  # the agent's reader will say what is wrong
        return False
