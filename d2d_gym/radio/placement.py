"""Placement models, which draw the positions of a drop's devices."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from d2d_gym.radio.draws import PLACES, generator
from d2d_gym.radio.layout import Layout, layout_mismatch, with_copied_state
from d2d_gym.support.errors import InputError, brief, call_user_function, reference_to

# A `CellConfig`, which imports the parts in order to check them.
Config = Any


class DevicePositions(NamedTuple):
    """The positions of the devices in B drops.

    Attributes:
        points_m: every UE's transmitter, then the receiver of each link. Shape (B, U + L, 2). The receivers
            of cellular links are the base stations.
        devices: a device number for each point except the base stations, shape (B, U + N). Points with the
            same number are one device. None if no device is shared.
        layouts: the same drops as `Layout` objects, if a user supplied them.
    """

    points_m: np.ndarray
    devices: np.ndarray | None = None
    layouts: Sequence[Layout] = ()

    @classmethod
    def of(cls, layouts: Sequence[Layout]) -> "DevicePositions":
        pairs = len(layouts[0].d2d_tx_m)
        ends = len(layouts[0].points_m)
        origin = ((0.0, 0.0),)
        stations = ((each.stations_m or origin) if each.cellular_m else () for each in layouts)
        rows = zip(layouts, stations, strict=True)
        points_m = np.array([each.d2d_tx_m + each.cellular_m + each.d2d_rx_m + sites for each, sites in rows])
        if not any(each.devices for each in layouts):
            return cls(points_m, None, layouts)
        order = np.r_[:pairs, 2 * pairs : ends, pairs : 2 * pairs]
        devices = np.array([each.devices or range(ends) for each in layouts], np.int64)
        return cls(points_m, np.ascontiguousarray(devices[:, order]), layouts)

    def layout(self, config: Config, index: int) -> Layout:
        """Return one drop as a layout."""
        if self.layouts:
            return with_copied_state(self.layouts[index])
        pairs = config.num_d2d
        ues = config.num_ues
        tx_m, cellular_m, rx_m, stations_m = np.split(self.points_m[index], [pairs, ues, ues + pairs])
        order = np.r_[:pairs, ues : ues + pairs, pairs:ues]
        devices = () if self.devices is None else self.devices[index, order]
        return Layout(tx_m, rx_m, cellular_m, stations_m, devices)


class Scenery(NamedTuple):
    """The background of a map: `cells_m` (C, corners, 2), `roads_m` (R, 2, 2) and `sites_m` (S, 2)."""

    cells_m: np.ndarray = np.empty((0, 3, 2))
    roads_m: np.ndarray = np.empty((0, 2, 2))
    sites_m: np.ndarray = np.empty((0, 2))


class Placement:
    """The base class of placement models.

    Attributes:
        reads: the geometry settings that the model uses.
        shares_devices: whether a device may serve several links.
    """

    reads: tuple[str, ...] = ()
    shares_devices = False

    def place(self, config: Config, keys: np.ndarray) -> DevicePositions:
        """Return one drop for each key. A drop depends on its key alone."""
        raise NotImplementedError

    def check(self, config: Config) -> None:
        """Raise an `InputError` if this placement does not support the config."""

    def num_senders(self, config: Config) -> int:
        """Return the maximum number of transmitting devices in a drop."""
        return int(config.num_ues)

    def scenery(self, config: Config, layout: Layout) -> Scenery:
        return Scenery()


def checked_layout(kind: str, function: Callable[..., Any], config: Config, *args: Any) -> Layout:
    """Call a user's `function(*args, config)`, and check that it returns a layout that matches `config`."""
    layout = call_user_function(kind, function, *args, config)
    name = f"The {kind} {reference_to(function)}"
    if not isinstance(layout, Layout):
        raise InputError(f"{name} returned {brief(layout)}, but it must return a d2d_gym.Layout.")
    if needed := layout_mismatch(layout, config):
        raise InputError(
            f"{name} returned a layout whose numbers of devices do not match the scenario. Take the numbers "
            f"from the config argument, or set {needed}."
        )
    return layout


class CustomPlacement(Placement):
    """Wraps a user's `function(rng, config)`, which returns the layout of one drop."""

    shares_devices = True

    def place(self, config: Config, keys: np.ndarray) -> DevicePositions:
        rngs = (generator(key, PLACES, 0) for key in keys)
        layouts = (checked_layout("placement", config.placement, config, rng) for rng in rngs)
        return DevicePositions.of([with_copied_state(layout) for layout in layouts])
