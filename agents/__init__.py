"""Training, networks and saved agents. Both public names need the `train` extra."""

import importlib
from typing import TYPE_CHECKING, Any

from d2d_gym.support.errors import require_extra

if TYPE_CHECKING:
    from d2d_gym.agents.training import train
    from d2d_gym.agents.vec_env import SharedPolicyVecEnv

__all__ = ["SharedPolicyVecEnv", "train"]

# Loaded on first use: saved PPO, SAC and TD3 agents play without torch.
_HOMES = {"SharedPolicyVecEnv": "vec_env", "train": "training"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'd2d_gym.agents' has no attribute {name!r}")
    require_extra("train")
    return getattr(importlib.import_module(f"d2d_gym.agents.{_HOMES[name]}"), name)
