"""Inspect a user's environment as layers: d2d-gym environments and the wrappers around them.

The layers may run in this process or in worker processes. They are recognised by their attributes and class
names, so that no library has to be imported.
"""

import io
import pickle
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from types import SimpleNamespace
from typing import Any, NamedTuple

import cloudpickle
from gymnasium.vector import SyncVectorEnv

from d2d_gym.game.game import Game
from d2d_gym.game.scenario import Scenario
from d2d_gym.radio.config import CellConfig, size_in_words
from d2d_gym.support.errors import InputError, brief
from d2d_gym.support.snapshot import Snapshot

_INNER_ATTRIBUTES = ["env", "venv", "par_env", "aec_env", "gym_env", "_env", "base_env"]
_INNER_ATTRIBUTES += ["envs", "_envs", "vec_envs", "workers"]
# The attributes that identify a d2d-gym environment, and SB3's and Gymnasium's worker processes.
_INNERMOST = {"_game", "remotes", "parent_pipes"}
_LIBRARIES = {"d2d_gym", "gymnasium", "stable_baselines3", "sb3_contrib", "pettingzoo", "supersuit"}
_LIBRARIES |= {"torchrl", "tensordict"}
_PROTOCOLS = {"AECEnv": "aec", "ParallelEnv": "parallel", "VecEnv": "sb3"}
_PROTOCOLS |= {"VectorEnv": "vector", "Env": "gym"}
_PASS_ACTIONS = ("step", "step_async", "action", "actions")
# Library wrappers that repeat an earlier action. Other library wrappers only change an action's units.
_HOLDS_ACTIONS = re.compile("Sticky|Skip|frame_skip|RepeatAction")
_UPDATE_FLAGS = ("_update_running_mean", "update_running_mean", "update_obs_rms", "training")
# Library wrappers that change neither observations nor actions. A model behind only these, and at most
# one `VecNormalize`, is scored in batches. Any other layer is opaque, and makes scoring run the real loop.
_TRANSPARENT = {
    *("OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics", "ClipAction", "FlattenObservation"),
    *(
        "NormalizeReward",
        "TransformReward",
        "ClipReward",
        "RecordVideo",
        "RenderCollection",
        "HumanRendering",
    ),
    *("SyncVectorEnv", "AsyncVectorEnv", "DummyVecEnv", "SubprocVecEnv", "DictInfoToList"),
    *("Monitor", "VecMonitor", "VecCheckNan", "VecVideoRecorder", "VecNormalize", "TorchRLEnv"),
    *(
        "MarkovVectorEnv",
        "ConcatVecEnv",
        "SB3VecEnvWrapper",
        "parallel_to_aec_wrapper",
        "OrderEnforcingWrapper",
    ),
}


def _nothing(*args: Any) -> None:
    pass


# The attributes that stop a recorder from writing files or opening windows, by class name.
_NO_VIDEO = {"episode_trigger": None, "step_trigger": None, "recording": False}
_MUTED: dict[str, dict[str, Any]] = {
    "Monitor": {"results_writer": None, "allow_early_resets": True},
    "VecMonitor": {"results_writer": None},
    "RecordVideo": _NO_VIDEO,
    "RecordVideoParallel": _NO_VIDEO,
    "VecVideoRecorder": {"record_video_trigger": _nothing, "recording": False},
    "HumanRendering": {"_render_frame": _nothing},
    "MinariStorage": {"update_episodes": _nothing},
}


class UnreachableError(InputError):
    """The given object contains no d2d-gym environment that can be accessed."""


def _class_names(layer: Any) -> list[str]:
    return [kind.__name__ for kind in type(layer).__mro__]


def _fields(layer: Any) -> dict[str, Any]:
    """Return a layer's instance attributes. `getattr` would also find the attributes of inner layers."""
    return getattr(layer, "__dict__", {})


def _inside(layer: Any) -> Any:
    """Return the layer or layers that `layer` holds, or None."""
    fields = _fields(layer)
    if "SerialEnv" in _class_names(layer) and fields.get("is_closed"):
        layer.start()  # TorchRL makes its envs when they are first used
    attributes = fields | fields.get("_modules", {})  # a torch module stores its submodules separately
    for name in _INNER_ATTRIBUTES:
        if attributes.get(name) is not None:
            return attributes[name]
    # A layer that forwards every attribute may return something that is not an environment.
    inner = None if "BatchedEnvBase" in _class_names(layer) else getattr(layer, "unwrapped", None)
    return inner if _PROTOCOLS.keys() & _class_names(inner) else None


def is_library_code(code: Any) -> bool:
    """Whether a class or function comes from d2d-gym or from a supported RL library."""
    return str(getattr(code, "__module__", "")).partition(".")[0] in _LIBRARIES


def normalises(layer: Any) -> bool:
    """Whether a layer is an SB3 `VecNormalize` that changes observations."""
    return "VecNormalize" in _class_names(layer) and bool(_fields(layer).get("norm_obs"))


def _walk(layer: Any) -> Iterator[Any]:
    """Yield `layer` and all layers inside it, depth first."""
    yield layer
    if not _fields(layer).keys() & _INNERMOST:
        inner = _inside(layer)
        for each in inner if isinstance(inner, list | tuple) else [inner]:
            if each is not layer and each is not None:
                yield from _walk(each)


def _may_change_actions(layer: Any) -> bool:
    functions = [each for each in _fields(layer).values() if callable(each)]
    names = [*_class_names(layer), *(getattr(each, "__name__", "") for each in functions)]
    if any(_HOLDS_ACTIONS.search(name) for name in names):
        return True
    if "TransformedEnv" in _class_names(layer):
        return any(getattr(part, "in_keys_inv", None) for part in layer.transform.modules())
    methods = list(filter(callable, (getattr(type(layer), name, None) for name in _PASS_ACTIONS)))
    if any("action" in kind.lower() for kind in _class_names(layer)):
        methods += functions
    return not all(map(is_library_code, methods))


class Layer(NamedTuple):
    """What scoring needs to know about one wrapper or environment. A worker process can send it.

    Attributes:
        is_users: whether the layer runs a user's code.
        may_change_actions: whether the layer may change the powers that the policy requested.
        is_transparent: whether the layer is known to pass observations and actions on unchanged.
        max_steps: the maximum episode length, if the layer is a time limit.
        samples: the number of observations in the layer's running statistics, if it has any.
    """

    name: str
    is_users: bool
    may_change_actions: bool
    is_transparent: bool
    max_steps: int | None
    samples: float | None

    @classmethod
    def of(cls, layer: Any) -> "Layer":
        fields = _fields(layer)
        is_users = not all(map(is_library_code, [type(layer), *filter(callable, fields.values())]))
        has_statistics = "obs_rms" in fields and fields.get("norm_obs", True)
        samples = getattr(fields["obs_rms"], "count", 1) if has_statistics else None
        name = type(layer).__name__
        if "_game" in fields:
            is_transparent = not (is_users or layer._in_turn)
        else:
            is_transparent = name in {*_TRANSPARENT, "TimeLimit"} and is_library_code(type(layer))
        max_steps = fields.get("_max_episode_steps")
        return cls(name, is_users, _may_change_actions(layer), is_transparent, max_steps, samples)


class LayeredEnv:
    """A user's `env`, with the wrappers and d2d-gym environments inside it.

    Attributes:
        base_envs: the d2d-gym environments in this process.
        innermost: the first d2d-gym environment, or a copy of its settings if it runs in a worker process.
        chain: the layers in this process, from `env` down to `innermost` or to the workers.
        layers: a `Layer` for each layer from `env` down to `innermost`, in any process.
        workers: the layer that runs the worker processes, if there is one.
        protocol: the API of `env`: "gym", "vector", "sb3", "parallel" or "aec".
    """

    def __init__(self, env: Any) -> None:
        self.env = env
        self._all = list(_walk(env))
        self.base_envs = [layer for layer in self._all if "_game" in _fields(layer)]
        ends = [bool(_fields(layer).keys() & _INNERMOST) for layer in self._all]
        if not any(ends):
            raise UnreachableError(
                f"env is {brief(env)}. Pass a d2d-gym environment, with or without wrappers. Worker "
                "processes of SuperSuit, TorchRL and Tianshou are not supported, so for those, pass an "
                "environment that runs in this process and has the same settings."
            )
        self.chain = self._all[: 1 + ends.index(True)]
        self.protocol = next(
            _PROTOCOLS[k] for layer in self.chain for k in _class_names(layer) if k in _PROTOCOLS
        )
        self.innermost = self.chain[-1]
        self.workers: Any = None if self.base_envs else self.innermost
        self.layers = list(map(Layer.of, self.chain))
        if self.workers is not None:
            if self.workers.closed or not all(self._call("has_wrapper_attr", "_run_here")):
                cause = "it is closed" if self.workers.closed else "its envs are not from d2d-gym"
                raise self._unreachable(cause)
            self.innermost, inside = self.ask(_describe)[0]
            self.layers += inside
        self.normaliser = next(filter(normalises, self.chain), None)
        self.is_solo = "agent" in self.innermost._keywords
        # RLlib's multi-agent envs are Gymnasium envs that step on dicts by agent.
        self._has_dict_spaces = self.protocol == "gym" and hasattr(self.innermost, "possible_agents")
        if self._has_dict_spaces:
            actions = getattr(env.action_space, "spaces", None)
            self._has_dict_spaces = isinstance(actions, Mapping) and actions.keys() == set(
                self.innermost.possible_agents
            )
            self.protocol = "parallel" if self._has_dict_spaces else self.protocol

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.env,)

    def _unreachable(self, cause: object) -> UnreachableError:
        fix = (
            "Pass an environment that runs in this process and has the same settings, wrappers and statistics"
        )
        return UnreachableError(f"This {type(self.workers).__name__} cannot be accessed ({cause}). {fix}.")

    def _call(self, *method: Any) -> Any:
        return (getattr(self.workers, "env_method", None) or self.workers.call)(*method)

    def ask(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        """Return `function(base_env, *args)` for every d2d-gym environment, called in its process."""
        if self.workers is None:
            return [function(base_env, *args) for base_env in self.base_envs]
        results = list(map(pickle.loads, self._call("_run_here", cloudpickle.dumps((function, args)))))
        for result in results:
            if isinstance(result, Exception):
                raise result
        return results

    def space(self, name: str) -> Any:
        """Return the "observation" or "action" space of one agent or env, outside all wrappers."""
        # Skip TorchRL's layers, which have specs instead of spaces.
        env = next(layer for layer in self.chain if "EnvBase" not in _class_names(layer))
        space = getattr(env, f"single_{name}_space", None) if self.protocol == "vector" else None
        space = getattr(env, f"{name}_space") if space is None else space
        if self._has_dict_spaces:
            return space[self.innermost._names[0]]
        return space(env.possible_agents[0]) if callable(space) else space

    @property
    def takes_tensordicts(self) -> bool:
        return "EnvBase" in _class_names(self.env)

    @property
    def _transforms(self) -> list[Any]:
        """The transforms of any TorchRL layers."""
        holders = (layer for layer in self._all if "TransformedEnv" in _class_names(layer))
        return [part for layer in holders for part in layer.transform.modules()]

    def note_use_of_state(self, *readers: Any) -> None:
        """Record a read of the true gains if a transform or a reader uses the "state" of a `TorchRLEnv`.

        A TorchRL module lists its input keys. Any other reader is assumed to use all keys.
        """
        if any("TorchRLEnv" in _class_names(layer) for layer in self.chain):
            input_keys = [getattr(reader, "in_keys", ["state"]) for reader in readers]
            input_keys += [getattr(transform, "in_keys", None) or () for transform in self._transforms]
            if any("state" in keys for keys in input_keys):
                self.base_envs[0]._note_reading()

    @property
    def opaque(self) -> list[str]:
        """The classes of the layers that are not known to be transparent. One `VecNormalize` is allowed."""
        normalisers = [layer for layer in self.layers if layer.samples is not None]
        return [layer.name for layer in self.layers if not layer.is_transparent or layer in normalisers[1:]]

    def is_transparent_in(self, scenario: Scenario) -> bool:
        """Whether a policy takes the same actions without the wrappers, apart from any `normaliser`."""
        limits = (layer.max_steps for layer in self.layers if layer.max_steps is not None)
        return not self.opaque and all(limit >= scenario.rules.episode_length for limit in limits)

    def has_size_of(self, config: CellConfig) -> bool:
        return size_in_words(self.innermost.config) == size_in_words(config)

    @property
    def note(self) -> str:
        empty = any(layer.samples is not None and layer.samples < 1 for layer in self.layers)
        return "its environment's running statistics are empty" if empty else ""

    @property
    def may_change_actions(self) -> str:
        """The class names of the wrappers that may change actions, or an empty string."""
        return ", ".join(dict.fromkeys(layer.name for layer in self.layers if layer.may_change_actions))

    @property
    def names(self) -> str:
        """The class names of the wrappers, and of the innermost environment if it runs a user's code."""
        shown = self.layers if self.layers[-1].is_users else self.layers[:-1]
        return ", ".join(dict.fromkeys(layer.name for layer in shown))

    def snapshot(self) -> Snapshot:
        """Save the state of the layers in this process, and of the user's functions in their rules.

        Games are skipped, since scoring replaces them. So is any model that a wrapper holds.
        """
        rules = [base_env._game.rules for base_env in self.base_envs]
        return Snapshot([*self._all, *rules], lambda x: isinstance(x, Game) or "policy_class" in _fields(x))

    @contextmanager
    def borrowed(self, freeze: bool = True) -> Iterator[None]:
        """Disable recorders and, if `freeze`, running statistics. Restore every layer after the block."""
        with self.snapshot(), ExitStack() as stack:
            for layer in self._all:
                fields = _fields(layer)
                fields.update({flag: False for flag in _UPDATE_FLAGS if freeze and fields.get(flag) is True})
                for recorder in (layer, fields.get("_storage")):
                    for kind in _MUTED.keys() & _class_names(recorder):
                        vars(recorder).update(_MUTED[kind])
                if "RenderCollection" in _class_names(layer):
                    layer.env.render = _nothing
            for transform in self._transforms:
                if freeze and "frozen" in _fields(transform):
                    transform.frozen = True
            if self.workers is not None:
                stack.callback(self._restore_workers, any(self.ask(_borrow)))
            yield

    def _restore_workers(self, was_over: bool) -> None:
        with suppress(EOFError, OSError, AssertionError):  # an error or Ctrl-C has ended the workers
            # Gymnasium's worker keeps "reset at the next step" in a local variable, so only a step sets it.
            if hasattr(self.workers, "parent_pipes") and any(self.ask(lambda env: env._game.is_scored)):
                self.workers.reset()
                while self.workers.step(self.workers.action_space.sample())[3].any() < was_over:
                    pass
            self.ask(lambda base_env: base_env._borrowed.close())

    def in_this_process(self) -> "LayeredEnv":
        """Return `self`, or a copy in which local copies of the first environment replace the workers."""
        if self.workers is None:
            return self
        try:
            pickled = self.ask(_pickled)[0]
        except (TypeError, pickle.PicklingError) as error:
            raise self._unreachable(error) from None
        kind: Any = SyncVectorEnv
        if hasattr(self.workers, "remotes"):
            kind = sys.modules["stable_baselines3.common.vec_env"].DummyVecEnv
        env = kind([lambda: pickle.loads(pickled)] * self.workers.num_envs)
        for layer, inner in zip(self.chain[-2::-1], self.chain[:0:-1], strict=True):
            fields = {name: env if value is inner else value for name, value in vars(layer).items()}
            vars(env := object.__new__(type(layer))).update(fields)
        return LayeredEnv(env)


# The functions below run in a worker process.


def _describe(base_env: Any) -> tuple[SimpleNamespace, list[Layer]]:
    names = ("config", "_game", "_keywords", "_id", "_learners", "_ues", "_names", "_per_ue", "_in_turn")
    settings = SimpleNamespace(**{name: getattr(base_env, name) for name in names})
    return settings, LayeredEnv(base_env._outermost).layers


def _borrow(base_env: Any) -> bool:
    """Borrow a worker's env until `base_env._borrowed` is closed. Return whether its episode is over."""
    stack = ExitStack()
    stack.enter_context(LayeredEnv(base_env._outermost).borrowed())
    base_env._borrowed = stack
    return base_env._game.now is not None and base_env._game.over


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        # Leave out a monitor's log file, since the copy never writes to it.
        if isinstance(value, io.IOBase) or type(value).__name__ == "ResultsWriter":
            return type(None), ()
        return super().reducer_override(value)


def _pickled(base_env: Any) -> bytes:
    _Pickler(file := io.BytesIO()).dump(base_env._outermost)
    return file.getvalue()
