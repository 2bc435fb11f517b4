"""`Dynamics`: the class by which users give each UE a state of their own."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from d2d_gym.game.outcome import Outcome
from d2d_gym.radio import draws
from d2d_gym.radio.config import CellConfig
from d2d_gym.support.errors import InputError, brief, check_int, check_size, import_object, reference_to

MAX_DRAWS = 10**6


class Draws:
    """The random numbers of one call of a `Dynamics`. They follow from each drop's own key and step.

    Attributes:
        shape: (drops, U).
    """

    def __init__(self, keys: np.ndarray, steps: np.ndarray, num_ues: int) -> None:
        self._keys = keys
        self._steps = steps
        self._calls = 0
        self.shape = len(keys), num_ues

    def uniform(self, n: int = 1) -> np.ndarray:
        """Return new numbers that are uniform on (0, 1), shape (drops, U, n)."""
        return self._draw(n, is_normal=False)

    def normal(self, n: int = 1) -> np.ndarray:
        """Return new standard normal numbers, shape (drops, U, n)."""
        return self._draw(n, is_normal=True)

    def _draw(self, n: int, is_normal: bool) -> np.ndarray:
        n = check_int("The number of draws for each UE", n, 0, MAX_DRAWS)
        check_size("The draws", (*self.shape, n), "Draw fewer.")
        self._calls += 1
        return draws.per_ue(self._keys, self._steps, self._calls, (self.shape[1], n), is_normal)


class Dynamics:
    """A state of your own for each UE, such as a battery. Subclass it, and pass an instance as `dynamics=`.

    Its terms bind every policy, the baselines included. Only `start` is required. Each method serves a batch
    of drops at once, so keep nothing in the object: all that changes is in the state that it returns.

    Example:
        >>> class Targets(d2d_gym.Dynamics):
        ...     def start(self, config, draws):
        ...         return 2 * draws.uniform(1)
        ...     def terms(self, state, config):
        ...         return {"min_rate": state[..., 0]}
        >>> env = gym.make("D2DUnderlay-v0", dynamics=Targets())
        >>> observation, info = env.reset(seed=0)
        >>> env.step(np.zeros(18))[4]["state"].shape
        (8, 1)
    """

    def start(self, config: CellConfig, draws: Draws) -> ArrayLike:
        """Return the state as an episode begins, shape (drops, U, n).

        Args:
            draws: gives `uniform(n)` and `normal(n)` of shape (drops, U, n). Its `shape` is (drops, U).
        """
        raise NotImplementedError

    def terms(self, state: np.ndarray, config: CellConfig) -> Mapping[str, ArrayLike]:
        """Return what holds in the next step, each of shape (drops, U). What is left out stays the cell's.

        `"max_power_w"` can only lower a UE's limit. `"min_rate"` is its QoS. `"weight"` multiplies its reward
        and its term of the score, and a UE of weight 0 is absent.
        """
        return {}

    def advance(self, state: np.ndarray, move: Outcome, config: CellConfig, draws: Draws) -> ArrayLike:
        """Return the state after a step. `move` is what a reward function gets."""
        return state

    def observe(self, state: np.ndarray, config: CellConfig) -> ArrayLike:
        """Return the last local features of each UE, shape (drops, U, F). They are not clipped."""
        return state

    def __repr__(self) -> str:
        return f"{type(self).__name__}({_parameters(self)})"


def _in_words(value: Any) -> str:
    if isinstance(value, np.ndarray | list | tuple) and (len(repr(value)) > 60 or "\n" in repr(value)):
        content = value.tolist() if isinstance(value, np.ndarray) else value
        return f"<values {hashlib.sha256(repr(content).encode()).hexdigest()[:8]}>"
    # The default repr holds an address, which differs from one process to the next.
    return reference_to(value) if " at 0x" in repr(value) else repr(value)


def _parameters(dynamics: Dynamics) -> str:
    names = [*vars(dynamics), *getattr(dynamics, "__slots__", ())]
    public = [name for name in names if not name.startswith("_") and hasattr(dynamics, name)]
    return ", ".join(f"{name}={_in_words(getattr(dynamics, name))}" for name in public)


def describe(dynamics: Dynamics | None) -> str | None:
    """Return how reports and runs record it: `module:Class`, with any public attributes in brackets."""
    if dynamics is None:
        return None
    parameters = _parameters(dynamics)
    return f"{reference_to(dynamics)}({parameters})" if parameters else reference_to(dynamics)


def class_in(description: str) -> str:
    """Return the `module:Class` of a result of `describe`."""
    return description.partition("(")[0]


def _imported(text: str) -> Any:
    """Return the object that `module:name` or a result of `describe` stands for."""
    found = import_object(class_in(text))
    if not (isinstance(found, type) and issubclass(found, Dynamics)):
        return found
    fix = "pass the object itself, or name an instance as module:name"
    try:
        dynamics = found()
    except Exception as error:
        raise InputError(f"dynamics is {brief(text)}, which cannot be made ({error}); {fix}.") from None
    if text != class_in(text) and describe(dynamics) != text:
        raise InputError(f"dynamics is {brief(text)}, but its class gives {dynamics!r}; {fix}.")
    return dynamics


def check_dynamics(value: Any) -> Dynamics | None:
    """Return the setting `dynamics` as an object, or refuse it."""
    if isinstance(value, str) and ":" in value:
        value = _imported(value)
    if isinstance(value, type) and issubclass(value, Dynamics):
        raise InputError(f"dynamics is the class {value.__name__}; pass an instance: {value.__name__}().")
    if not isinstance(value, Dynamics | None):
        raise InputError(f"dynamics is {brief(value)}; pass an instance of a subclass of d2d_gym.Dynamics.")
    if value is not None and type(value).start is Dynamics.start:
        raise InputError(
            f"The dynamics {reference_to(value)} has no start(config, draws); write one that returns the "
            "first state, shape (drops, UEs, n)."
        )
    return value
