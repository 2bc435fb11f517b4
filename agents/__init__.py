"""Training, networks and saved agents. The public names need the `train` extra, or `torchrl`."""

import importlib
from typing import TYPE_CHECKING, Any

from d2d_gym.support.errors import require_extra

if TYPE_CHECKING:
    from d2d_gym.agents.callback import BaselineCurves
    from d2d_gym.agents.own_curves import Curves
    from d2d_gym.agents.torchrl_env import TorchRLEnv as TorchRLEnv
    from d2d_gym.agents.training import train
    from d2d_gym.agents.vec_env import SharedPolicyVecEnv

# `TorchRLEnv` is public too. But `import *` must not load TorchRL, which changes how processes start.
__all__ = ["BaselineCurves", "Curves", "SharedPolicyVecEnv", "train"]

# Loaded on first use: saved PPO, SAC and TD3 agents play without torch.
_HOMES = {
    "BaselineCurves": ("callback", "curves"),
    "Curves": ("own_curves", "tensorboard"),
    "SharedPolicyVecEnv": ("vec_env", "sb3"),
    "TorchRLEnv": ("torchrl_env", "torchrl"),
    "train": ("training", "train"),
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'd2d_gym.agents' has no attribute {name!r}")
    module, job = _HOMES[name]
    require_extra(job)
    return getattr(importlib.import_module(f"d2d_gym.agents.{module}"), name)
