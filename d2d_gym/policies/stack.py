"""An environment as its user made it: d2d-gym views under layers of wrappers.

Layers are known by the names of their classes, so that no library has to be imported to recognise it.
"""

import copy
import inspect
import io
import pickle
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import cloudpickle

from d2d_gym.support.errors import InputError, brief, import_object

_LINKS = ("env", "venv", "par_env", "aec_env", "gym_env", "_env", "envs", "vec_envs")
_LIBRARIES = {"gymnasium", "stable_baselines3", "pettingzoo", "supersuit", "minari"}
# These write files or open windows, so a copy steps past them.
_RECORDERS = {
    *("Monitor", "VecMonitor", "RecordVideo", "RecordVideoParallel", "VecVideoRecorder"),
    *("HumanRendering", "RenderCollection", "DataCollector"),
}
_WORKERS = {
    "SubprocVecEnv": "stable_baselines3.common.vec_env:DummyVecEnv",
    "AsyncVectorEnv": "gymnasium.vector:SyncVectorEnv",
}
# These change neither what a policy is shown nor what its actions do.
_TRANSPARENT = {
    *_RECORDERS,
    *_WORKERS,
    *("TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics", "Autoreset"),
    *("NormalizeReward", "TransformReward", "ClipReward", "FlattenObservation", "ClipAction"),
    *("SyncVectorEnv", "DictInfoToList", "DummyVecEnv", "VecCheckNan"),
    *("MarkovVectorEnv", "ConcatVecEnv", "SingleVecEnv", "SB3VecEnvWrapper", "parallel_to_aec_wrapper"),
    *("OrderEnforcingWrapper", "AssertOutOfBoundsWrapper", "ClipOutOfBoundsWrapper"),
}
_PROTOCOLS = {
    "AECEnv": "aec",
    "ParallelEnv": "parallel",
    "VecEnv": "sb3",
    "VectorEnv": "vector",
    "Env": "gym",
}
_UPDATE_FLAGS = ("_update_running_mean", "update_running_mean", "training")
_STEPPING = ("reset", "step", "step_async", "step_wait", "seed")
_NEVER_CHANGED = ("spec", "_cached_spec", "_saved_kwargs", "_game", "_renderer", "_opponents")


def _kinds(layer: Any) -> list[str]:
    return [kind.__name__ for kind in type(layer).__mro__]


def _fields(layer: Any) -> dict[str, Any]:
    """Its own attributes. `getattr` would also find those of the layers inside it."""
    return getattr(layer, "__dict__", {})


def is_view(layer: Any) -> bool:
    return "_game" in _fields(layer)


def normalises(layer: Any) -> bool:
    """Whether it is an SB3 `VecNormalize` that changes observations."""
    return "VecNormalize" in _kinds(layer) and bool(_fields(layer).get("norm_obs"))


def _is_transparent(layer: Any) -> bool:
    kind = type(layer)
    library = kind.__module__.partition(".")[0]
    if is_view(layer):
        return library == "d2d_gym"
    if kind.__name__ == "VecNormalize":
        return not normalises(layer)
    if {"RewardWrapper", "VectorRewardWrapper"} & set(_kinds(layer)):
        return all(getattr(kind, name).__module__.startswith("gymnasium.") for name in ("step", "reset"))
    return library in _LIBRARIES and kind.__name__ in _TRANSPARENT


class UnreachableError(InputError):
    """There is no d2d-gym view that can be reached inside an environment."""


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        # A monitor's log file stays behind, which a copy never writes to.
        if isinstance(value, io.IOBase) or type(value).__name__ == "ResultsWriter":
            return type(None), ()
        return super().reducer_override(value)


def pickled_with_wrappers(view: Any) -> bytes | str:
    """In a worker process: its env, or why that cannot be pickled. An exception would end the worker."""
    frame, file = inspect.currentframe(), io.BytesIO()
    # A view does not know its wrappers, but the worker's loop holds them.
    while frame is not None and getattr(frame.f_locals.get("env"), "unwrapped", None) is not view:
        frame = frame.f_back
    try:
        _Pickler(file).dump(frame.f_locals["env"])  # type: ignore[union-attr]
    except Exception as error:
        return str(error)
    return file.getvalue()


def _stand_in(layer: Any) -> Any:
    """For environments in worker processes, a vector of copies of the first one in this process."""
    name = type(layer).__name__
    ask = layer.env_method if name == "SubprocVecEnv" else layer.call
    if layer.closed:
        pickled = "it is closed"
    elif re.search("<(Joint|Solo)Env", ask("__str__")[0]):
        pickled = ask("_pickled")[0]
    else:
        pickled = "they are not d2d-gym's"
    if isinstance(pickled, str):
        raise UnreachableError(
            f"The envs of this {name} cannot be reached ({pickled}); pass an env of this process with the "
            "same keywords, wrappers and statistics."
        )
    return import_object(_WORKERS[name])([lambda: pickle.loads(pickled)] * layer.num_envs)


class Stack:
    """The layers of `env`, outermost first. Of several environments in a vector, the first one counts.

    Attributes:
        views: every view in it, and `view` the first.
        opaque: the layers over that view which may change observations or actions.
        protocol: how `env` is stepped: "gym", "vector", "sb3", "parallel" or "aec".
        remote: whether the views are copies of those in worker processes.
    """

    def __init__(self, env: Any) -> None:
        self.env, self.remote = env, False
        self._inner: dict[int, Any] = {}
        self.layers = list(self._walk(env))
        self.views = [layer for layer in self.layers if is_view(layer)]
        self.view = self.views[0]
        chain = self.layers[: 1 + [is_view(layer) for layer in self.layers].index(True)]
        self.opaque = [layer for layer in chain if not _is_transparent(layer)]
        self.protocol = next(_PROTOCOLS[k] for layer in chain for k in _kinds(layer) if k in _PROTOCOLS)

    def _walk(self, layer: Any) -> Iterator[Any]:
        yield layer
        if is_view(layer):
            return
        fields = _fields(layer)
        inner = next((fields[link] for link in _LINKS if fields.get(link) is not None), None)
        if type(layer).__name__ in _WORKERS:
            inner, self.remote = _stand_in(layer), True
        elif inner is None and is_view(getattr(layer, "unwrapped", None)):
            inner = layer.unwrapped
        if inner is None or inner is layer:
            raise UnreachableError(
                f"env is {brief(self.env)}; pass a d2d-gym environment of this process. For worker "
                "processes, pass one made with the same keywords."
            )
        self._inner[id(layer)] = inner
        for each in inner if isinstance(inner, list | tuple) else [inner]:
            yield from self._walk(each)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.env,)

    def space(self, name: str) -> Any:
        """The "observation" or "action" space of one agent or environment, outside all wrappers."""
        space = getattr(self.env, f"single_{name}_space", None) if self.protocol == "vector" else None
        space = getattr(self.env, f"{name}_space") if space is None else space
        return space(self.env.possible_agents[0]) if callable(space) else space

    @property
    def menu(self) -> Any:
        """The menu of a `DiscreteActions` wrapper, if there is one."""
        return next((_fields(layer)["_menu"] for layer in self.opaque if "_menu" in _fields(layer)), None)

    @property
    def normaliser(self) -> Any:
        return next(filter(normalises, self.opaque), None)

    @property
    def unexplained(self) -> list[Any]:
        """The opaque layers, but for a menu."""
        return [layer for layer in self.opaque if "_menu" not in _fields(layer)]

    @property
    def may_change_observations(self) -> bool:
        return any(
            not {"ActionWrapper", "VectorActionWrapper"} & set(_kinds(layer)) for layer in self.unexplained
        )

    @property
    def statistics(self) -> list[Any]:
        """The running means of observations that its layers keep."""
        return [_fields(layer)["obs_rms"] for layer in self.opaque if "obs_rms" in _fields(layer)]

    @property
    def note(self) -> str:
        empty = any(getattr(means, "count", 1) < 1 for means in self.statistics)
        return "the running statistics of its env are empty" * empty

    @property
    def in_turn(self) -> bool:
        return "AECEnv" in _kinds(self.view)

    def names(self) -> str:
        return ", ".join(dict.fromkeys(type(layer).__name__ for layer in self.opaque))

    def detours(self, layer: Any) -> dict[str, Any]:
        """The methods that a copy of `layer` takes from the one inside it."""
        if not set(_kinds(layer)) & {*_RECORDERS, *_WORKERS} or layer in self.opaque:
            return {}
        inner = self._inner[id(layer)]
        return {name: _Late(inner, name) for name in _STEPPING if hasattr(type(inner), name)}


class _Late:
    """A method that is looked up when it is called, since its owner may take a detour too."""

    def __init__(self, owner: Any, name: str) -> None:
        self._owner, self._name = owner, name

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        return getattr(self._owner, self._name)(*args, **keywords)


class Copy:
    """A second set of attributes for every layer, with running statistics frozen.

    The layers stay the same objects, and take these attributes only while `active`. A deep copy would not
    do: lambdas in wrappers and policies would go on reading the original.
    """

    def __init__(self, stack: Stack, changes: Callable[[Any], dict[str, Any]]) -> None:
        """`changes` gives the attributes to replace in each view."""
        self._layers, self._memo = stack.layers, {id(layer): layer for layer in stack.layers}
        self._fields = []
        for layer in stack.layers:
            detours = stack.detours(layer)
            fields = {
                name: value if detours or name in _NEVER_CHANGED else self._copied(value)
                for name, value in vars(layer).items()
            }
            fields |= {flag: False for flag in _UPDATE_FLAGS if fields.get(flag) is True}
            self._fields.append(
                fields | detours | ({"render_mode": None} | changes(layer) if is_view(layer) else {})
            )

    def _copied(self, value: Any) -> Any:
        memo = dict(self._memo)  # a failure must leave no half-made copies in it
        try:
            value = copy.deepcopy(value, memo)
        except Exception:  # such as an open file
            return value
        self._memo = memo
        return value

    @contextmanager
    def active(self) -> Iterator[None]:
        theirs = [vars(layer) for layer in self._layers]
        try:
            self._install(self._fields)
            yield
        finally:
            self._install(theirs)

    def _install(self, all_fields: list[dict[str, Any]]) -> None:
        for layer, fields in zip(self._layers, all_fields, strict=True):
            object.__setattr__(layer, "__dict__", fields)
