"""The positions of one drop's devices."""

import copy
import os
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from d2d_gym.files.layouts import read_layout, write_layout
from d2d_gym.support.errors import InputError, brief
from d2d_gym.support.files import PathLike, reading

# Accepted as any array-like, and stored as tuples.
Points = Any
Numbers = Any
_REQUIRED = ("d2d_tx_m", "d2d_rx_m")
_OPTIONAL = ("cellular_m", "stations_m")


@dataclass(frozen=True)
class Layout:
    """The positions of the devices in one drop, in metres. Positions may be lists or arrays.

    Args:
        d2d_tx_m, d2d_rx_m: each pair's transmitter and receiver, shape (N, 2).
        cellular_m: the cellular UEs, shape (S * K, 2). The first K transmit to the first base station, one on
            each channel, the next K to the second, and so on. Omit it for a scenario with only D2D pairs.
        stations_m: the base stations, shape (S, 2). By default there is one, at (0, 0).
        devices: an integer for each point of `d2d_tx_m`, `d2d_rx_m` and `cellular_m`, in that order. Points
            with the same integer are one device, so their links share path loss, shadowing and fading. By
            default each point is a separate device.
        state: any extra data of this drop, such as velocities or a clock. Each call of the `mobility`
            function receives a copy. It is ignored when layouts are compared, and is not saved to files.

    Example:
        >>> layout = d2d_gym.Layout([(100, 0)], [(110, 0)], [(0, 200), (-50, 50)])
        >>> gym.make("D2DUnderlay-v0", layout=layout).unwrapped.config.ue_names
        ['d2d_0', 'cellular_0', 'cellular_1']
    """

    d2d_tx_m: Points
    d2d_rx_m: Points
    cellular_m: Points = ()
    stations_m: Points = ()
    devices: Numbers = ()
    state: Any = field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        for name in (*_REQUIRED, *_OPTIONAL):
            value = getattr(self, name)
            try:
                points = np.array(value, dtype=float)
            except (TypeError, ValueError):
                points = np.empty(1)
            absent = name in _OPTIONAL and not points.size
            if not absent and (points.shape[1:] != (2,) or not points.size or not np.isfinite(points).all()):
                raise InputError(
                    f"{name} is {brief(value)}, but it must hold one or more finite (x, y) points."
                )
            object.__setattr__(self, name, tuple(map(tuple, points.tolist())))
        if self.stations_m == ((0, 0),):
            object.__setattr__(self, "stations_m", ())
        if len(self.d2d_tx_m) != len(self.d2d_rx_m):
            raise InputError(
                f"The layout has {len(self.d2d_tx_m)} d2d_tx and {len(self.d2d_rx_m)} d2d_rx positions. Give "
                "each pair one transmitter and one receiver."
            )
        if len(self.cellular_m) % max(len(self.stations_m), 1):
            raise InputError(
                f"The layout has {len(self.cellular_m)} cellular UEs for {len(self.stations_m)} base "
                "stations. Give each base station the same number of cellular UEs, one for each channel."
            )
        object.__setattr__(self, "devices", self._checked_devices())

    def _checked_devices(self) -> tuple[int, ...]:
        """Return the devices, renumbered from 0 in order of appearance, or () if no device is shared."""
        points = self.d2d_tx_m + self.d2d_rx_m + self.cellular_m
        pairs = len(self.d2d_tx_m)
        given = np.array(self.devices, dtype=object)
        if not given.size:
            return ()
        if given.shape != (len(points),) or not all(isinstance(each, int | np.integer) for each in given):
            raise InputError(
                f"devices is {brief(self.devices)}, but it must hold {len(points)} integers: one for each "
                "d2d_tx, then each d2d_rx, then each cellular UE."
            )
        where: dict[int, Any] = {}
        for device, point in zip(given, points, strict=True):
            if where.setdefault(device, point) != point:
                raise InputError(
                    f"Device {device} is at both {where[device]} and {point}. Give all its points the same "
                    "position."
                )
        for pair in np.flatnonzero(given[:pairs] == given[pairs : 2 * pairs]):
            raise InputError(
                f"Pair {pair} transmits from device {given[pair]} to itself. Give the pair two different "
                "devices."
            )
        numbers = {device: number for number, device in enumerate(where)}
        return tuple(numbers[device] for device in given) if len(where) < len(points) else ()

    @property
    def _positions(self) -> dict[str, Any]:
        """All fields except `state`, by name."""
        return {name: getattr(self, name) for name in (*_REQUIRED, *_OPTIONAL, "devices")}

    @property
    def points_m(self) -> np.ndarray:
        """The positions of every UE's transmitter, followed by the pairs' receivers. Shape (U + N, 2)."""
        return np.array(self.d2d_tx_m + self.cellular_m + self.d2d_rx_m)

    def to_csv(self, path: PathLike) -> None:
        """Write the layout to a CSV file, with one row per point.

        The columns are role, index, x_m, y_m and format. A device column is added if points share a device,
        and a station column if there are several base stations.
        """
        write_layout(path, self._positions)

    @classmethod
    def from_csv(cls, path: PathLike) -> "Layout":
        """Read a layout from a CSV file (see docs/files.md). Rows and columns may be in any order."""
        with reading(path):
            return cls(**read_layout(path))


def with_state(layout: Layout, state: Any) -> Layout:
    """Return a copy of the layout with `state` replaced, without checking the points again."""
    other = object.__new__(Layout)
    vars(other).update(vars(layout), state=state)
    return other


def with_copied_state(layout: Layout) -> Layout:
    """Return the layout with a deep copy of its state, which a user's code may safely modify."""
    if layout.state is not None:
        with suppress(TypeError):  # a generator or an open file cannot be copied
            return with_state(layout, copy.deepcopy(layout.state))
    return layout


def as_layout(value: Any) -> Layout | None:
    if value is None or isinstance(value, Layout):
        return value
    if isinstance(value, str | os.PathLike):
        return Layout.from_csv(value)
    if isinstance(value, dict) and {*_REQUIRED} <= value.keys() <= Layout.__dataclass_fields__.keys():
        return Layout(**value)
    raise InputError(f"layout is {brief(value)}; give a Layout, or the path of a layout CSV.")


def sizes_of(layout: Layout) -> dict[str, int]:
    """Return the size settings that a layout determines. `num_sites` is set only if it has cellular UEs."""
    sizes = {"num_d2d": len(layout.d2d_tx_m), "num_cellular": len(layout.cellular_m)}
    return sizes | ({"num_sites": len(layout.stations_m) or 1} if layout.cellular_m else {})


def layout_mismatch(layout: Layout, config: Any) -> str | None:
    """Return, as text, the settings that `config` needs to match the layout, or None if it matches."""
    sizes = sizes_of(layout)
    if all(getattr(config, name) == size for name, size in sizes.items()):
        return None
    shown = (name for name in sizes if name != "num_sites" or sizes[name] != config.num_sites)
    return " and ".join(f"{name}={sizes[name]}" for name in shown)
