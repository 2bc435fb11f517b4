"""Check the caller's arrays, and convert them to a common library, dtype and device."""

import weakref
from typing import Any

import array_api_compat
import numpy as np

from d2d_gym.differentiable.physics import Array
from d2d_gym.radio.arrays import check_batches, check_shape, check_values, real_array, with_channel_axis
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.network import Network, network_of
from d2d_gym.support.errors import InputError

_networks: dict[int, Network] = {}


def network_for(config: CellConfig) -> Network:
    """Return the config's network. It is cached, since a training loop needs it in every update."""
    if (network := _networks.get(id(config))) is None:
        network = _networks[id(config)] = network_of(config)
        weakref.finalize(config, _networks.pop, id(config), None)
    return network


def _is_tensor(value: Any) -> bool:
    return array_api_compat.is_array_api_obj(value) and not array_api_compat.is_numpy_array(value)


def _common_dtype(xp: Any, arrays: dict[str, Array], default: Any) -> Any:
    floats = {}
    for name, array in arrays.items():
        if xp.isdtype(array.dtype, "complex floating"):
            raise InputError(f"{name} has complex values; pass real numbers, such as abs(h) ** 2 for gains.")
        if xp.isdtype(array.dtype, "real floating"):
            floats[name] = array.dtype
    dtype = xp.result_type(*floats.values()) if floats else default
    if "gains" in floats and xp.finfo(floats["gains"]).bits < 32:
        raise InputError(
            f"gains has dtype {floats['gains']}, which cannot represent an SNR. Use float32 or float64."
        )
    return dtype if xp.finfo(dtype).bits >= 32 else xp.float32


def alike(config: CellConfig, **given: Any) -> dict[str, Array]:
    """Convert `gains`, `powers` and `weights` to one kind of array. If any is a tensor, all become tensors.

    The values of tensors are not checked, since reading them would stall the device.
    """
    tensors = {name: value for name, value in given.items() if _is_tensor(value)}
    arrays = {name: real_array(name, value, "fiub") for name, value in given.items() if name not in tensors}
    for group in tensors, arrays:
        for name in group.keys() - {"weights"}:
            group[name] = with_channel_axis(config, name, group[name])
    everything = tensors | arrays
    for name, array in everything.items():
        check_shape(config, name, tuple(array.shape))
    check_batches({name: tuple(array.shape) for name, array in everything.items()})
    for name, array in arrays.items():
        check_values(name, array)
    leading = tensors or arrays
    devices = [array_api_compat.device(array) for array in leading.values()]
    try:
        xp = array_api_compat.array_namespace(*leading.values())
    except TypeError:
        raise InputError(
            f"{' and '.join(leading)} come from different libraries. Use one array library for all."
        ) from None
    if len(set(devices) - {None}) > 1:
        raise InputError(
            f"{' and '.join(leading)} are on different devices ({', '.join(map(str, devices))}). "
            "Move them to the same device."
        )
    dtype = _common_dtype(xp, leading, xp.float32 if tensors else np.float64)
    for name, array in arrays.items():
        # torch accepts neither read-only arrays nor negative strides.
        everything[name] = xp.asarray(np.require(array, None, ("C", "W")), dtype=dtype, device=devices[0])
    return {name: xp.astype(array, dtype, copy=False) for name, array in everything.items()}
