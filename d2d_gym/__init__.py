"""Energy-efficient power control in a D2D underlay cell, as a multi-agent RL benchmark.

Importing this registers the environment ids. The public API is `__all__` here, in `d2d_gym.baselines` and
in `d2d_gym.agents`; all other modules are internal.
"""

import importlib
import os
from typing import TYPE_CHECKING, Any

from d2d_gym.game import ids as _ids
from d2d_gym.support.errors import InputError
from d2d_gym.support.threads import get_num_threads, set_num_threads

if TYPE_CHECKING:
    from d2d_gym import agents as agents
    from d2d_gym import baselines as baselines
    from d2d_gym.envs.aec import aec_env
    from d2d_gym.envs.discrete import DiscreteActions, ParallelDiscreteActions
    from d2d_gym.envs.parallel import parallel_env
    from d2d_gym.envs.predictor import make_policy
    from d2d_gym.policies.marks import own_loop, per_agent, per_ue, through
    from d2d_gym.radio.channel import sample_gains
    from d2d_gym.radio.config import CellConfig
    from d2d_gym.radio.gain_source import load_gains
    from d2d_gym.radio.layout import Layout
    from d2d_gym.radio.measurement import measure
    from d2d_gym.scoring.evaluation import evaluate

__version__ = "0.2.0"
__all__ = [
    "CellConfig",
    "DiscreteActions",
    "InputError",
    "Layout",
    "ParallelDiscreteActions",
    "aec_env",
    "evaluate",
    "get_num_threads",
    "load_gains",
    "make_policy",
    "measure",
    "own_loop",
    "parallel_env",
    "per_agent",
    "per_ue",
    "sample_gains",
    "set_num_threads",
    "through",
]

# Loaded on first use, so that the import and `--help` do not wait for Numba.
_HOMES = {
    "CellConfig": "radio.config",
    "DiscreteActions": "envs.discrete",
    "Layout": "radio.layout",
    "ParallelDiscreteActions": "envs.discrete",
    "aec_env": "envs.aec",
    "evaluate": "scoring.evaluation",
    "load_gains": "radio.gain_source",
    "make_policy": "envs.predictor",
    "measure": "radio.measurement",
    "own_loop": "policies.marks",
    "parallel_env": "envs.parallel",
    "per_agent": "policies.marks",
    "per_ue": "policies.marks",
    "sample_gains": "radio.channel",
    "through": "policies.marks",
}


def __getattr__(name: str) -> Any:
    if name in ("agents", "baselines"):
        return importlib.import_module(f"d2d_gym.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'd2d_gym' has no attribute {name!r}")
    return getattr(importlib.import_module(f"d2d_gym.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "agents", "baselines", "__version__"]


# In a clone without symlinks, `agents` and `baselines` here are plain files. The packages lie one level up.
if not os.path.isdir(os.path.join(__path__[0], "baselines")):
    __path__.append(os.path.dirname(__path__[0]))

_ids.register()
