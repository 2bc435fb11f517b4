"""A user's path-loss function, which takes a distance or two positions, and optionally `rng`."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from d2d_gym.radio.paths import Paths
from d2d_gym.support.errors import InputError, call_user_function, reference_to

_ENDS = ("tx_m", "rx_m")
NewRng = Callable[[], np.random.Generator | None]
_NO_DEFAULT = inspect.Parameter.empty
# From this noise power up, gains are assumed to be normalised by the true noise, so they may be large.
SCALED_NOISE_W = 1e-3


def _order_of_ends(function: Callable[..., Any]) -> list[inspect.Parameter]:
    """Return the parameters `tx_m` and `rx_m` in signature order, or [] if the function takes a distance."""
    with suppress(TypeError, ValueError):  # a builtin has no signature
        parameters = inspect.signature(function).parameters
        if {*_ENDS} <= parameters.keys():
            return [parameter for name, parameter in parameters.items() if name in _ENDS]
    return []


def _rng_parameter(function: Callable[..., Any]) -> tuple[int, inspect.Parameter] | None:
    """Return the index and the `Parameter` of `rng`, or None if the function takes no generator.

    If `rng` is the first parameter and no other is required, it is taken to be the distance (range).
    """
    with suppress(TypeError, ValueError):  # a builtin has no signature
        parameters = inspect.signature(function).parameters
        if "rng" in parameters:
            index = list(parameters).index("rng")
            if index or any(each.default is _NO_DEFAULT for each in list(parameters.values())[1:]):
                return index, parameters["rng"]
    return None


def _with_generator(function: Callable[..., Any], rng: Any) -> Callable[..., Any]:
    """Return the function with `rng` bound, if it takes a generator."""
    if (rng_parameter := _rng_parameter(function)) is None:
        return function
    index, parameter = rng_parameter

    def call(*args: Any, **keywords: Any) -> Any:
        if index < len(args) or parameter.kind is parameter.POSITIONAL_ONLY:
            return function(*args[:index], rng, *args[index:], **keywords)
        return function(*args, **keywords, rng=rng)

    return call


def _bind_a_distance(function: Callable[..., Any], signature: inspect.Signature) -> Any:
    others = [each for each in signature.parameters.values() if each.name != "rng"]
    return (signature.replace(parameters=others) if _rng_parameter(function) else signature).bind(1.0)


def check_arguments(name: str, function: Callable[..., Any]) -> None:
    """Check that a function can be called with either a distance or two positions."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return
    try:
        _order_of_ends(function) or _bind_a_distance(function, signature)
    except TypeError:
        raise InputError(
            f"{name} is {reference_to(function)}{signature}, but the function must take either one distance "
            "in metres or two positions named tx_m and rx_m. To draw random numbers, add a parameter named "
            "rng."
        ) from None


def _by_position(function: Callable[..., Any], new_rng: NewRng, tx_m: np.ndarray, rx_m: np.ndarray) -> Any:
    """Call the function on arrays of positions. If that fails, as with `math.dist`, call it per path."""
    ends = _order_of_ends(function)

    def call_with_ends(call: Callable[..., Any], *points_m: np.ndarray) -> Any:
        given = {end.name: points_m[_ENDS.index(end.name)].copy() for end in ends}
        unnamed = [given.pop(end.name) for end in ends if end.kind is end.POSITIONAL_ONLY]
        return call(*unnamed, **given)

    call_with_ends.__module__, _, call_with_ends.__qualname__ = reference_to(function).partition(":")
    shape = tx_m.shape[:-1]
    # The extra axis of length 1 makes scalar code, which reads `tx_m[1]` as y, fail instead of misreading.
    with suppress(Exception):
        losses_db = np.asarray(call_with_ends(_with_generator(function, new_rng()), tx_m[None], rx_m[None]))
        if losses_db.shape == (1, *shape):
            return losses_db[0]
    call = _with_generator(function, new_rng())
    paths_m = zip(tx_m.reshape(-1, 2), rx_m.reshape(-1, 2), strict=True)
    per_path_db = [call_user_function("path loss", call_with_ends, call, *path_m) for path_m in paths_m]
    return np.array(per_path_db).reshape(*shape, *np.shape(per_path_db[0]))


def _by_distance(function: Callable[..., Any], new_rng: NewRng, distance_m: np.ndarray) -> np.ndarray:
    """Call the function on an array. If that fails, as with `math.log10`, call it per distance."""
    with suppress(TypeError, ValueError):
        return np.asarray(_with_generator(function, new_rng())(distance_m.copy()))
    call = _with_generator(function, new_rng())
    losses_db = np.array([call(one_m) for row in distance_m for one_m in row.ravel().tolist()])
    return losses_db.reshape(*distance_m.shape, *losses_db.shape[1:])


def _losses_db(function: Callable[..., Any], paths: Paths) -> np.ndarray:
    """Return the function's losses for all paths. A function that takes `rng` is called once per drop."""
    on_paths: Any = _by_position if _order_of_ends(function) else _by_distance
    arrays = paths.ends_m if on_paths is _by_position else [paths.distance_m]
    if _rng_parameter(function) is None:
        return on_paths(function, lambda: None, *arrays)
    by_drop = [
        on_paths(function, partial(paths.draws.generator, drop), *(each[drop : drop + 1] for each in arrays))
        for drop in range(len(paths.distance_m))
    ]
    wrong_shapes = [each for each in by_drop if each.shape != (1, *paths.distance_m.shape[1:])]
    return wrong_shapes[0] if wrong_shapes else np.concatenate(by_drop)


def _unit_problem(loss_db: np.ndarray, noise_w: float) -> str | None:
    """Return the reason why the values do not look like losses in dB, or None if they do."""
    sample_db = loss_db.ravel()[:: loss_db.size // 1009 | 1]
    median_db = np.partition(sample_db, len(sample_db) // 2)[len(sample_db) // 2]
    if median_db <= -10 and noise_w < SCALED_NOISE_W:
        return "are negative, which would amplify the signal. If they are gains in dB, change their sign"
    if 0 < median_db < 1 and sample_db.min() >= 0:
        return "are below 1. If they are linear gains, return -10 * log10 of them"
    if 400 < median_db < np.inf:
        return "are above 400. If they are linear losses, return 10 * log10 of them"
    return None


def custom_gain(function: Callable[..., Any], paths: Paths, is_new: bool) -> np.ndarray:
    """Return the mean gains (B, T, L) for a user's loss in dB. If `is_new`, also check the unit."""
    ends = _order_of_ends(function)
    name = f"The path loss {reference_to(function)}"
    loss_db = _losses_db(function, paths)
    shape = paths.distance_m.shape
    if loss_db.shape != shape or loss_db.dtype.kind not in "fiu" or not (loss_db > -200).all():
        raise InputError(
            f"{name} must return one real loss in dB for each "
            f"{'path, even if its two ends coincide' if ends else 'distance'}. Losses must be above -200 and "
            f"not NaN. For paths of shape {shape}, it returned {loss_db.dtype} values of shape "
            f"{loss_db.shape}, starting with {loss_db.ravel()[:3]}."
        )
    if is_new and (problem := _unit_problem(loss_db, paths.config.noise_power_w)):
        raise InputError(f"{name} must give losses in dB, but most of its values {problem}.")
    return paths.shadowed(10 ** (-loss_db.astype(float, order="C") / 10))
