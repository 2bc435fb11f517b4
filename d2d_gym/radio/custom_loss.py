"""A user's path loss: a function of the distance, or of both ends' positions. It may take `rng`."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from d2d_gym.radio.paths import Paths
from d2d_gym.support.errors import InputError, call_users, reference_to

_ENDS = ("tx_m", "rx_m")
NewRng = Callable[[], np.random.Generator | None]
_NO_DEFAULT = inspect.Parameter.empty
# With this much noise, gains are taken to be scaled by the true noise, and may be large.
SCALED_NOISE_W = 1e-3


def _order_of_ends(function: Callable[..., Any]) -> list[inspect.Parameter]:
    """Return a function's parameters `tx_m` and `rx_m` in its own order; none, if it takes a distance."""
    with suppress(TypeError, ValueError):  # a builtin has no signature
        parameters = inspect.signature(function).parameters
        if {*_ENDS} <= parameters.keys():
            return [parameter for name, parameter in parameters.items() if name in _ENDS]
    return []


def _rng_parameter(function: Callable[..., Any]) -> tuple[int, inspect.Parameter] | None:
    """Return the place and the parameter `rng` of a function that asks for a generator.

    Where no other parameter takes the distance, `rng` does.
    """
    with suppress(TypeError, ValueError):  # a builtin has no signature
        parameters = inspect.signature(function).parameters
        if "rng" in parameters:
            place = list(parameters).index("rng")
            if place or any(each.default is _NO_DEFAULT for each in list(parameters.values())[1:]):
                return place, parameters["rng"]
    return None


def _with_generator(function: Callable[..., Any], rng: Any) -> Callable[..., Any]:
    """Return the function with `rng` filled in, if it asks for one."""
    if (found := _rng_parameter(function)) is None:
        return function
    place, parameter = found

    def call(*args: Any, **keywords: Any) -> Any:
        if place < len(args) or parameter.kind is parameter.POSITIONAL_ONLY:
            return function(*args[:place], rng, *args[place:], **keywords)
        return function(*args, **keywords, rng=rng)

    return call


def _bind_a_distance(function: Callable[..., Any], signature: inspect.Signature) -> Any:
    others = [each for each in signature.parameters.values() if each.name != "rng"]
    return (signature.replace(parameters=others) if _rng_parameter(function) else signature).bind(1.0)


def check_arguments(name: str, function: Callable[..., Any]) -> None:
    """Refuse a function that can be called neither with a distance nor with the two ends."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return
    try:
        _order_of_ends(function) or _bind_a_distance(function, signature)
    except TypeError:
        raise InputError(
            f"{name} is {reference_to(function)}{signature}; take one distance in metres, or two positions "
            "that are named tx_m and rx_m. To draw random numbers, also take rng."
        ) from None


def _by_position(function: Callable[..., Any], new_rng: NewRng, tx_m: np.ndarray, rx_m: np.ndarray) -> Any:
    """Call the function on arrays. If it fails on those, as `math.dist` does, call it path by path."""
    ends = _order_of_ends(function)

    def on(call: Callable[..., Any], *points_m: np.ndarray) -> Any:
        given = {end.name: points_m[_ENDS.index(end.name)].copy() for end in ends}
        unnamed = [given.pop(end.name) for end in ends if end.kind is end.POSITIONAL_ONLY]
        return call(*unnamed, **given)

    on.__module__, _, on.__qualname__ = reference_to(function).partition(":")
    shape = tx_m.shape[:-1]
    # With a first axis of length 1, code that takes `tx_m[1]` for one point's y cannot pass by chance.
    with suppress(Exception):
        losses_db = np.asarray(on(_with_generator(function, new_rng()), tx_m[None], rx_m[None]))
        if losses_db.shape == (1, *shape):
            return losses_db[0]
    call = _with_generator(function, new_rng())
    paths_m = zip(tx_m.reshape(-1, 2), rx_m.reshape(-1, 2), strict=True)
    found = [call_users("path loss", on, call, *path_m) for path_m in paths_m]
    return np.array(found).reshape(*shape, *np.shape(found[0]))


def _by_distance(function: Callable[..., Any], new_rng: NewRng, distance_m: np.ndarray) -> np.ndarray:
    """Call the function on an array. If it fails on one, as `math.log10` does, call it per distance."""
    with suppress(TypeError, ValueError):
        return np.asarray(_with_generator(function, new_rng())(distance_m.copy()))
    call = _with_generator(function, new_rng())
    losses_db = np.array([call(one_m) for row in distance_m for one_m in row.ravel().tolist()])
    return losses_db.reshape(*distance_m.shape, *losses_db.shape[1:])


def _losses_db(function: Callable[..., Any], paths: Paths) -> np.ndarray:
    """Return what the function gives for all paths. One that takes `rng` is called for each drop."""
    on_paths: Any = _by_position if _order_of_ends(function) else _by_distance
    arrays = paths.ends_m if on_paths is _by_position else [paths.distance_m]
    if _rng_parameter(function) is None:
        return on_paths(function, lambda: None, *arrays)
    by_drop = [
        on_paths(function, partial(paths.draws.generator, drop), *(each[drop : drop + 1] for each in arrays))
        for drop in range(len(paths.distance_m))
    ]
    misfits = [each for each in by_drop if each.shape != (1, *paths.distance_m.shape[1:])]
    return misfits[0] if misfits else np.concatenate(by_drop)


def _doubt(loss_db: np.ndarray, noise_w: float) -> str | None:
    """Return why these do not look like losses in dB, if they do not."""
    some_db = loss_db.ravel()[:: loss_db.size // 1009 | 1]
    middle_db = np.partition(some_db, len(some_db) // 2)[len(some_db) // 2]
    if middle_db <= -10 and noise_w < SCALED_NOISE_W:
        return "are negative, so that paths amplify. If they are gains in dB, change their sign"
    if 0 < middle_db < 1 and some_db.min() >= 0:
        return "are below 1. If they are linear gains, return -10 * log10 of them"
    if 400 < middle_db < np.inf:
        return "are above 400. If they are linear losses, return 10 * log10 of them"
    return None


def custom_gain(function: Callable[..., Any], paths: Paths, is_new: bool) -> np.ndarray:
    """Return the mean gains (B, T, L) under a user's loss in dB. New drops are checked for a wrong unit."""
    ends = _order_of_ends(function)
    name = f"The path loss {reference_to(function)}"
    loss_db = _losses_db(function, paths)
    shape = paths.distance_m.shape
    if loss_db.shape != shape or loss_db.dtype.kind not in "fiu" or not (loss_db > -200).all():
        raise InputError(
            f"{name} must return one real loss in dB, above -200 and not NaN, per "
            f"{'path, also where both ends coincide' if ends else 'distance'}. For shape {shape} it gave "
            f"{loss_db.dtype} of shape {loss_db.shape}, starting {loss_db.ravel()[:3]}."
        )
    if is_new and (doubt := _doubt(loss_db, paths.config.noise_power_w)):
        raise InputError(f"{name} must give losses in dB, but most of its values {doubt}.")
    return paths.shadowed(10 ** (-loss_db.astype(float, order="C") / 10))
