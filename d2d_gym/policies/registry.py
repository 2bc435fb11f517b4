"""Policies by name. Entries are imported on use, so this layer does not depend on those above it."""

import importlib
import os
from pathlib import Path
from typing import Any, NamedTuple

from d2d_gym.game.rules import Rules
from d2d_gym.policies.policy import Policy
from d2d_gym.policies.users import adapt
from d2d_gym.radio.config import CellConfig
from d2d_gym.support.errors import InputError, import_object, unknown


class Entry(NamedTuple):
    """`factory` takes the config and rules. A trained agent has none: it is a file in the package."""

    factory: str | None
    knows: str
    summary: str


POLICIES = {
    "random": Entry("blind:Random", "nothing", "a uniform total power, split at random"),
    "max-power": Entry("blind:MaxPower", "nothing", "the whole limit, spread evenly"),
    "fixed": Entry("tuned:Fixed", "nothing", "one tuned constant power per role"),
    "dinkelbach": Entry("local:Dinkelbach", "local", "the paper's EE best response"),
    "se": Entry("local:SpectralEfficient", "local", "the paper's rate-maximising water-filling"),
    "open-loop": Entry("tuned:OpenLoop", "local", "LTE fractional power control, with a tuned P0"),
    "nash": Entry("oracles:Nash", "oracle", "the EE equilibrium: the reference of every score"),
    "wmmse": Entry("oracles:Wmmse", "oracle", "sum rate by weighted MMSE, without QoS"),
    "optimum": Entry("oracles:Optimum", "oracle", "the best sum EE found under QoS"),
    "optimum-fair": Entry("oracles:FairOptimum", "oracle", "the best sum of log EE found under QoS"),
    "ppo-selfish": Entry(None, "local", "trained: each UE for its own EE"),
    "ppo-fading": Entry(None, "local", "trained on stale knowledge, charged for the harm it does"),
    "ppo-cooperative": Entry(None, "neighbours", "trained: each UE is charged for the harm it does"),
    "gnn-sum": Entry(None, "global", "trained, model-based: a graph network for sum EE"),
    "gnn-fair": Entry(None, "global", "trained, model-based: a graph network for fair EE"),
}


def _saved(loader: str, *args: Any) -> Policy:
    return getattr(importlib.import_module("d2d_gym.agents.loading"), loader)(*args)


def load_policy(policy: Any, config: CellConfig, rules: Rules) -> Policy:
    """The policy for a name, a path, `module:attribute`, a model or a function."""
    policy = getattr(policy, "_d2d_source", policy)
    if isinstance(policy, Policy):
        return policy
    if not isinstance(policy, str | os.PathLike):
        return adapt(policy, config, rules)
    name = os.fspath(policy)
    if isinstance(policy, str) and (
        name in POLICIES or (name.lower() in POLICIES and not os.path.exists(name))
    ):
        factory = POLICIES[name.lower()].factory
        if factory is None:
            return _saved("load_shipped", name.lower(), config, rules)
        module, _, attribute = factory.partition(":")
        return getattr(importlib.import_module(f"d2d_gym.baselines.{module}"), attribute)(config, rules)
    if name and os.path.exists(name):
        return _saved("load_path", Path(name), config, rules)
    if ":" in name and not any(slash in name for slash in "/\\"):
        return load_policy(import_object(name), config, rules)
    if Path(name).name != name or Path(name).suffix:
        raise InputError(f"There is no run directory or agent file at {name}. Check the path.")
    raise InputError(unknown("policy", name, POLICIES))
