"""Checks on the gains and powers that callers bring."""

from typing import Any, TypeVar

import numpy as np

from d2d_gym.files.gains import read_array
from d2d_gym.radio.config import CellConfig, size_in_words
from d2d_gym.support.errors import InputError, check_size
from d2d_gym.support.files import PathLike, reading

T = TypeVar("T")
MAX_GAIN = 1e30
MAX_POWER_W = 1e12


def real_array(name: str, value: Any, kinds: str = "fiu") -> np.ndarray:
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{name} is not an array ({error}); pass a rectangular array of numbers.") from None
    if array.dtype.kind == "c":
        fix = "pass power gains, abs(h) ** 2" if name == "gains" else "pass real numbers"
        raise InputError(f"{name} has complex values; {fix}.")
    if array.dtype.kind not in kinds:
        raise InputError(f"{name} has values of type {array.dtype}; pass an array of real numbers.")
    return array


def read_only(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view


def _checked(
    config: CellConfig, name: str, value: Any, shape: tuple[int, ...], high: float, if_negative: str
) -> np.ndarray:
    array = real_array(name, value)
    if array.shape[-len(shape) :] != shape or array.size == 0:
        fix = "Check the order of the axes, num_d2d, num_cellular and num_channels."
        raise InputError(
            f"{name} has shape {array.shape}, but with {size_in_words(config)} it "
            f"must be non-empty and end in {shape}: channels first, then links. {fix}"
        )
    check_size(name, array.shape, "Work in smaller batches.")
    array = np.require(array, np.float64, ("C", "A", "W", "E"))
    least, most = array.min(), array.max()
    if not (least >= 0 and most <= high):
        where = tuple(map(int, np.argwhere(~((array >= 0) & (array <= high)))[0]))
        fix = if_negative if -np.inf < array[where] < 0 else f"Use finite values from 0 to {high:g}."
        raise InputError(f"{name}{list(where)} is {array[where]:g}. {fix}")
    return array


def check_gains(config: CellConfig, gains: Any) -> np.ndarray:
    """`gains` as contiguous float64 of shape (..., K, L, L). It may be the caller's own array."""
    fix = "Negative gains look like dB; pass linear power gains, 10 ** (gains_db / 10)."
    return _checked(config, "gains", gains, config.gains_shape, MAX_GAIN, fix)


def check_powers(config: CellConfig, powers: Any) -> np.ndarray:
    """`powers` as contiguous float64 of shape (..., K, L). It may be the caller's own array."""
    fix = "Powers are in watts, not dBm, and cannot be negative."
    return _checked(config, "powers", powers, config.powers_shape, MAX_POWER_W, fix)


def load_gains(path: PathLike, config: CellConfig | None = None) -> np.ndarray:
    """Linear power gains of shape (..., K, L, L), checked against `config` if one is given.

    An .npz or .mat file must hold one array, or one named `gains`. Nothing is unpickled.
    """
    with reading(path):
        array = read_array(path)
        gains = check_gains(config or _cell_of(array), array)
        # No passive channel amplifies most links tenfold, but losses in dB lie in this range.
        losses_db = gains[gains > 0]
        if losses_db.size and losses_db.max() <= 400 and np.median(losses_db) >= 10:
            raise InputError(
                f"the gains lie between {losses_db.min():.3g} and {losses_db.max():.3g}, which looks like "
                "path loss in dB; save linear power gains, 10 ** (-loss_db / 10)."
            )
        return gains


def _cell_of(array: np.ndarray) -> CellConfig:
    if array.ndim < 3 or array.shape[-1] != array.shape[-2] or not array.size:
        raise InputError(f"gains has shape {array.shape}; it must end in (K, L, L). Reorder the axes.")
    return CellConfig(num_d2d=array.shape[-1], num_cellular=0, num_channels=array.shape[-3])


def flat_gains(config: CellConfig, gains: Any) -> tuple[np.ndarray, tuple[int, ...]]:
    """Checked gains of shape (B, K, L, L), and the batch shape that they came in."""
    array = check_gains(config, gains)
    return array.reshape(-1, *config.gains_shape), array.shape[:-3]


def flat_drops(config: CellConfig, gains: Any, powers: Any) -> tuple[np.ndarray, np.ndarray, tuple[int, ...]]:
    """Checked gains (B, K, L, L) and powers (B, K, L), broadcast together, and their batch shape."""
    gains, powers = check_gains(config, gains), check_powers(config, powers)
    try:
        batch = np.broadcast_shapes(gains.shape[:-3], powers.shape[:-2])
    except ValueError:
        raise InputError(
            f"gains of shape {gains.shape} and powers of shape {powers.shape} have different batch axes; "
            "give one set of powers per drop, or one for all."
        ) from None
    check_size("The batch", batch + config.gains_shape, "Work in smaller batches.")

    def spread(array: np.ndarray, tail: tuple[int, ...]) -> np.ndarray:
        whole = array if array.shape == batch + tail else np.broadcast_to(array, batch + tail).copy()
        return whole.reshape(-1, *tail)

    return spread(gains, config.gains_shape), spread(powers, config.powers_shape), batch


def with_batch(result: T, batch: tuple[int, ...]) -> T:
    """A dataclass of arrays with one batch axis, in the batch shape that its input came in."""
    arrays = {name: array for name, array in vars(result).items() if array is not None}
    return type(result)(
        **vars(result) | {name: a.reshape((*batch, *a.shape[1:])) for name, a in arrays.items()}
    )
