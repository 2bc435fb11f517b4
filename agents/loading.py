"""Saved agents as policies. Only an SB3 zip runs code from the file."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from d2d_gym.agents import run
from d2d_gym.agents.mlp import JointMlp, Mlp, SharedMlp
from d2d_gym.envs.policy import MismatchError, Policy
from d2d_gym.envs.user_policies import adapt
from d2d_gym.radio.config import CellConfig
from d2d_gym.support.archives import parsing, read_sealed
from d2d_gym.support.errors import require_extra
from d2d_gym.support.files import reading

SHIPPED = Path(__file__).parent / "trained"


def build_policy(settings: dict[str, Any], weights: dict[str, np.ndarray], config: CellConfig) -> Policy:
    """The policy of a run's `settings` and `weights`, to play in the cell of `config`."""
    if settings["algo"] == "gnn":
        require_extra("train")
        from d2d_gym.agents.graph_net import GraphPolicy

        return GraphPolicy(config, settings["recipe"], weights)
    joint, trained = settings["view"] == "joint", settings["config"]
    needs = ("num_d2d", "num_cellular") if joint else ("num_cellular",)
    if any(trained[name] != getattr(config, name) for name in needs):
        flags = " ".join(f"--set {name}={trained[name]}" for name in needs)
        raise MismatchError(
            f"the agent learned with {trained['num_d2d']} pairs and {trained['num_cellular']} channels, "
            f"and does not fit {config.num_d2d} pairs and {config.num_cellular} channels; use {flags}."
        )
    network = Mlp(weights, squashed=settings["algo"] != "ppo")
    return (JointMlp if joint else SharedMlp)(config, network, settings["game"]["observation"])


def _load_agent(path: Path, config: CellConfig, directory: Path | None = None) -> Policy:
    meta, weights = read_sealed(path, "agent", run.FORMAT)
    with parsing("a d2d-gym agent"):
        settings = meta["settings"]
        if directory is not None:
            run.read_config(directory, settings)
        with reading(path):
            policy = build_policy(settings, weights, config)
        here = config.to_dict()
        changed = [name for name, value in settings["config"].items() if here[name] != value]
        notes = [policy.note] if policy.note else []
        if changed:
            notes.append(f"trained on {settings['env']} with other values of {', '.join(changed)}")
        if meta["steps"] < settings["recipe"]["steps"]:
            notes.append(f"training stopped at {meta['steps']:,} of {settings['recipe']['steps']:,} steps")
    policy.note = "; ".join(notes)
    return policy


def load_shipped(name: str, config: CellConfig) -> Policy:
    return _load_agent(SHIPPED / f"{name}.npz", config)


def load_path(path: Path, config: CellConfig) -> Policy:
    """A run directory, an agent file or an SB3 zip."""
    if path.is_dir():
        run.read_config(path)
        return _load_agent(path / run.AGENT, config, path)
    if path.suffix.lower() == ".zip":
        return _load_sb3(path, config)
    return _load_agent(path, config)


def _load_sb3(path: Path, config: CellConfig) -> Policy:
    require_extra("train")
    from stable_baselines3 import A2C, PPO, SAC, TD3

    with reading(path), parsing("an SB3 model of PPO, A2C, SAC, TD3 or DDPG"):
        with zipfile.ZipFile(path) as archive:
            data = archive.read("data").decode()
        # The zip does not name its algorithm, but each leaves a mark. DDPG loads as TD3.
        marks = {"sac.policies": SAC, "td3.policies": TD3, '"clip_range"': PPO}
        algorithm: Any = next((found for mark, found in marks.items() if mark in data), A2C)
        model = algorithm.load(
            path, device="cpu", custom_objects={"seed": None, "buffer_size": 1, "verbose": 0}
        )
        return adapt(model, config, "local")
