"""A multi-agent RL benchmark for energy-efficient power control in D2D underlay networks.

Importing this package registers the environments with Gymnasium. The public API consists of the names in
`__all__` of `d2d_gym`, `d2d_gym.baselines`, `d2d_gym.differentiable` and `d2d_gym.agents`. All other modules
are internal.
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
    from d2d_gym import differentiable as differentiable
    from d2d_gym.catalog.solving import sample_gains as sample_gains
    from d2d_gym.catalog.solving import solve as solve
    from d2d_gym.envs.aec import aec_env as aec_env
    from d2d_gym.envs.parallel import parallel_env as parallel_env
    from d2d_gym.envs.predictor import make_policy as make_policy
    from d2d_gym.game.controls import Controls as Controls
    from d2d_gym.game.dynamics import Dynamics as Dynamics
    from d2d_gym.game.measuring import measure as measure
    from d2d_gym.game.registration import register as register
    from d2d_gym.leaderboard.suite import suite as suite
    from d2d_gym.policies.marks import from_gains as from_gains
    from d2d_gym.policies.marks import own_loop as own_loop
    from d2d_gym.policies.marks import per_agent as per_agent
    from d2d_gym.policies.marks import per_ue as per_ue
    from d2d_gym.policies.marks import through as through
    from d2d_gym.policies.marks import with_controls as with_controls
    from d2d_gym.radio.config import CellConfig as CellConfig
    from d2d_gym.radio.gain_source import load_gains as load_gains
    from d2d_gym.radio.layout import Layout as Layout
    from d2d_gym.reports.evaluation import evaluate as evaluate
    from d2d_gym.reports.loading import load_report as load_report
    from d2d_gym.reports.sweeping import sweep as sweep
    from d2d_gym.scoring.user_metrics import less_is_better as less_is_better

__version__ = "0.5.0"

# Each name's module is loaded on first use, so that the import and `--help` do not wait for Numba.
_HOMES = {
    "evaluate": "reports.evaluation",
    "sweep": "reports.sweeping",
    "suite": "leaderboard.suite",
    "load_report": "reports.loading",
    "less_is_better": "scoring.user_metrics",
    "make_policy": "envs.predictor",
    "from_gains": "policies.marks",
    "per_ue": "policies.marks",
    "per_agent": "policies.marks",
    "through": "policies.marks",
    "own_loop": "policies.marks",
    "with_controls": "policies.marks",
    "parallel_env": "envs.parallel",
    "aec_env": "envs.aec",
    "CellConfig": "radio.config",
    "register": "game.registration",
    "Dynamics": "game.dynamics",
    "Controls": "game.controls",
    "Layout": "radio.layout",
    "sample_gains": "catalog.solving",
    "solve": "catalog.solving",
    "load_gains": "radio.gain_source",
    "measure": "game.measuring",
}
_PACKAGES = "agents", "baselines", "differentiable"
__all__ = [*_HOMES]  # the API reference keeps this order
__all__ += ["InputError", "get_num_threads", "set_num_threads"]


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return importlib.import_module(f"d2d_gym.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'd2d_gym' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"d2d_gym.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, *_PACKAGES, "__version__"]


# In a clone without symlinks, `agents` and `baselines` here are plain files. The packages are one level up.
if not os.path.isdir(os.path.join(__path__[0], "baselines")):
    __path__.append(os.path.dirname(__path__[0]))

_ids.register_ours()
