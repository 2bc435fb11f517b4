"""Training, and adapters for Stable-Baselines3 and TorchRL. These need the `train` or `torchrl` extra."""

import importlib
from typing import TYPE_CHECKING, Any

from d2d_gym.support.errors import require_extra

if TYPE_CHECKING:
    from d2d_gym.agents.callback import BaselineCurves
    from d2d_gym.agents.own_curves import Curves
    from d2d_gym.agents.torchrl_env import TorchRLEnv as TorchRLEnv
    from d2d_gym.agents.training import train
    from d2d_gym.agents.vec_env import SharedPolicyVecEnv

# `TorchRLEnv` is public but omitted, because importing TorchRL changes the multiprocessing start method.
__all__ = ["BaselineCurves", "Curves", "SharedPolicyVecEnv", "train"]

# These names are imported on first use, so that saved PPO, SAC and TD3 agents run without torch.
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
