"""Validation of the gains, powers and weights that users pass in."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np

from d2d_gym.radio.config import CellConfig, size_in_words
from d2d_gym.support.errors import InputError, check_size

T = TypeVar("T")
MAX_GAIN = 1e30
MAX_POWER_W = 1e12


class _Kind(NamedTuple):
    """A kind of array: its number of `axes` per drop, its `highest` value, and a hint if one is negative."""

    axes: int
    highest: float
    if_negative: str


_LIKE_DB = 'Negative gains are probably in dB. Use unit="db" (--unit db), or pass 10 ** (gains_db / 10).'
_KINDS = {
    "gains": _Kind(3, MAX_GAIN, _LIKE_DB),
    "powers": _Kind(2, MAX_POWER_W, "Powers are in watts, not dBm, and cannot be negative."),
    "weights": _Kind(1, 1e12, "Use weights of 0 or more."),
}


def _is_masked(value: Any, depth: int = 5) -> bool:
    if isinstance(value, list | tuple):
        return depth > 0 and any(_is_masked(each, depth - 1) for each in value)
    return isinstance(value, np.ndarray) and type(value) is not np.ndarray and np.ma.is_masked(value)


def as_numpy(answer: Any) -> Any:
    """Convert the tensors in `answer` to NumPy arrays. If it has none, return the same object."""
    if isinstance(answer, Mapping | tuple | list):
        parts = list(answer.values() if isinstance(answer, Mapping) else answer)
        arrays = list(map(as_numpy, parts))
        if any(array is not part for array, part in zip(arrays, parts, strict=True)):
            if isinstance(answer, Mapping):
                return dict(zip(answer, arrays, strict=True))
            return tuple(arrays) if isinstance(answer, tuple) else arrays
    if not hasattr(answer, "data_ptr"):
        return answer
    is_half = answer.is_floating_point() and answer.element_size() < 4  # NumPy has no bfloat16
    return (answer.float() if is_half else answer).detach().cpu().numpy()


def real_array(name: str, value: Any, kinds: str = "fiu") -> np.ndarray:
    """Return `value` as an array whose dtype kind is in `kinds`. Errors refer to the value as `name`."""
    if _is_masked(value):
        in_db = " For gains in dB, fill in -inf, and for losses inf." if name == "gains" else ""
        raise InputError(f"{name} has masked values; fill them in, as with .filled(0).{in_db}")
    try:
        array = np.asarray(
            as_numpy(value) if hasattr(value, "data_ptr") and not value.requires_grad else value
        )
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{name} is not an array ({error}); pass a rectangular array of numbers.") from None
    if array.dtype.kind == "c" and "c" not in kinds:
        for_gains = 'use unit="amplitude" (--unit amplitude), or pass abs(h) ** 2'
        raise InputError(
            f"{name} has complex values; {for_gains if name == 'gains' else 'pass real numbers'}."
        )
    if array.dtype.kind not in kinds:
        raise InputError(f"{name} has values of type {array.dtype}; pass an array of real numbers.")
    return array


def read_only(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view


def check_shape(config: CellConfig, name: str, shape: tuple[int, ...], takes_axes: bool = False) -> None:
    """Check that the shape of "gains", "powers" or "weights" matches the scenario."""
    ending = (config.num_ues,) if name == "weights" else getattr(config, f"{name}_shape")
    if shape[-len(ending) :] != ending or 0 in shape:
        order = "give the stored order as axes (--axes)" if takes_axes else "check the order of the axes"
        fix = f"Check num_d2d, num_cellular and num_channels, or {order}."
        axes = "one for each UE" if name == "weights" else "channels first, then links"
        raise InputError(
            f"{name} has shape {shape}, but with {size_in_words(config)} it "
            f"must be non-empty and end in {ending}: {axes}. {fix}"
        )


def check_batches(shapes: Mapping[str, tuple[int, ...]]) -> tuple[int, ...]:
    """Return the shape to which the leading axes of these arrays broadcast, or refuse them."""
    if "weights" in shapes and shapes["gains"][-3] == 1:
        batch = check_batches({name: shape for name, shape in shapes.items() if name != "weights"})
        # Broadcasting would pair each drop with the weights of every drop.
        if shapes["weights"][:-1] == (*batch, 1) and math.prod(batch) > 1:
            raise InputError(
                f"weights has shape {shapes['weights']}, which includes a channel axis. Pass weights[..., 0, "
                ":], which has one weight for each drop and UE."
            )
    try:
        return np.broadcast_shapes(*(shape[: -_KINDS[name].axes] for name, shape in shapes.items()))
    except ValueError:
        listed = " and ".join(f"{name} of shape {shape}" for name, shape in shapes.items())
        others = " and ".join(name for name in shapes if name != "gains")
        raise InputError(
            f"{listed} have different batch axes; give one set of {others} per drop, or one for all."
        ) from None


def in_one_batch(**arrays: np.ndarray) -> tuple[list[np.ndarray], tuple[int, ...]]:
    """Broadcast the arrays and flatten their batch axes. Return them with the original batch shape."""
    batch = check_batches({name: array.shape for name, array in arrays.items()})
    check_size("The batch", batch + arrays["gains"].shape[-3:], "Work in smaller batches.")
    flat = []
    for name, array in arrays.items():
        tail = array.shape[-_KINDS[name].axes :]
        whole = array if array.shape == batch + tail else np.broadcast_to(array, batch + tail).copy()
        flat.append(whole.reshape(-1, *tail))
    return flat, batch


def check_values(name: str, array: np.ndarray) -> np.ndarray:
    """Check the range of a real array, and return it as contiguous float64, copying only if needed."""
    _, high, if_negative = _KINDS[name]
    check_size(name, array.shape, "Work in smaller batches.")
    array = np.require(array, np.float64, ("C", "A", "W", "E"))
    lowest = array.min()
    highest = array.max()
    if not (lowest >= 0 and highest <= high):
        where = tuple(map(int, np.unravel_index(np.argmin((array >= 0) & (array <= high)), array.shape)))
        fix = if_negative if -np.inf < array[where] < 0 else f"Use finite values from 0 to {high:g}."
        raise InputError(f"{name}{list(where)} is {array[where]:g}. {fix}")
    return array


def with_channel_axis(config: CellConfig, name: str, array: Any) -> Any:
    """Insert the channel axis into single-channel "powers" (..., L) or "gains" (..., L, L), if missing."""
    ending = getattr(config, f"{name}_shape")
    shape = tuple(array.shape)
    is_missing = ending == (1, *shape[1 - len(ending) :]) and shape[-len(ending) :] != ending
    return array[..., None, *[slice(None)] * (len(ending) - 1)] if is_missing else array


def check_powers(config: CellConfig, powers: Any) -> np.ndarray:
    """Return checked `powers` as contiguous float64 of shape (..., K, L), copying only if needed."""
    array = with_channel_axis(config, "powers", real_array("powers", powers))
    check_shape(config, "powers", array.shape)
    return check_values("powers", array)


def with_batch(result: T, batch: tuple[int, ...]) -> T:
    """Reshape the batch axis of each array in the dataclass `result` to the shape `batch`."""
    arrays = {name: a.reshape((*batch, *a.shape[1:])) for name, a in vars(result).items() if a is not None}
    return type(result)(**vars(result) | arrays)


def ratio_or(part: np.ndarray, whole: np.ndarray, of_nothing: float) -> np.ndarray:
    """Return `part / whole`, and `of_nothing` where `whole` is not positive."""
    return np.divide(part, whole, out=np.full(whole.shape, of_nothing), where=whole > 0)
