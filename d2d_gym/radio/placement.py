"""Placement: the part that says where the devices of a drop stand."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from d2d_gym.radio.draws import PLACES, generator
from d2d_gym.radio.layout import Layout, misfit, with_own_state
from d2d_gym.support.errors import InputError, brief, call_users, reference_to

# A `CellConfig`, which imports the parts in order to check them.
Config = Any


class Places(NamedTuple):
    """Where the devices of B drops stand.

    Attributes:
        points_m: every UE's transmitter, then the receiver of each link. Shape (B, U + L, 2). The receivers
            of cellular links are the base stations.
        devices: for each point but the base stations, a number. Points with the same number are one device.
            Shape (B, U + N), or None if all differ.
        layouts: the same drops as a user gave them.
    """

    points_m: np.ndarray
    devices: np.ndarray | None = None
    layouts: Sequence[Layout] = ()

    @classmethod
    def of(cls, layouts: Sequence[Layout]) -> "Places":
        pairs = len(layouts[0].d2d_tx_m)
        ends = len(layouts[0].points_m)
        origin = ((0.0, 0.0),)
        stations = ((each.stations_m or origin) if each.cellular_m else () for each in layouts)
        rows = zip(layouts, stations, strict=True)
        points_m = np.array([each.d2d_tx_m + each.cellular_m + each.d2d_rx_m + own for each, own in rows])
        if not any(each.devices for each in layouts):
            return cls(points_m, None, layouts)
        order = np.r_[:pairs, 2 * pairs : ends, pairs : 2 * pairs]
        devices = np.array([each.devices or range(ends) for each in layouts], np.int64)
        return cls(points_m, np.ascontiguousarray(devices[:, order]), layouts)

    def layout(self, config: Config, index: int) -> Layout:
        """Return one drop as a layout."""
        if self.layouts:
            return with_own_state(self.layouts[index])
        pairs = config.num_d2d
        ues = config.num_ues
        tx_m, cellular_m, rx_m, stations_m = np.split(self.points_m[index], [pairs, ues, ues + pairs])
        order = np.r_[:pairs, ues : ues + pairs, pairs:ues]
        devices = () if self.devices is None else self.devices[index, order]
        return Layout(tx_m, rx_m, cellular_m, stations_m, devices)


class Scenery(NamedTuple):
    """What a map shows behind the devices: `cells` (C, corners, 2), `roads` (R, 2, 2) and `sites` (S, 2)."""

    cells_m: np.ndarray = np.empty((0, 3, 2))
    roads_m: np.ndarray = np.empty((0, 2, 2))
    sites_m: np.ndarray = np.empty((0, 2))


class Placement:
    """A way to place devices.

    Attributes:
        reads: the settings of the geometry that it follows.
        shares_devices: whether a device may serve several links.
    """

    reads: tuple[str, ...] = ()
    shares_devices = False

    def place(self, config: Config, keys: np.ndarray) -> Places:
        """Return one drop for each key. A drop depends on its key alone."""
        raise NotImplementedError

    def check(self, config: Config) -> None:
        """Refuse a config that it cannot serve."""

    def num_senders(self, config: Config) -> int:
        """Return the most devices that send in any drop."""
        return int(config.num_ues)

    def scenery(self, config: Config, layout: Layout) -> Scenery:
        return Scenery()


def checked_layout(kind: str, function: Callable[..., Any], config: Config, *args: Any) -> Layout:
    """Return what a user's `function(*args, config)` gives, if that is a layout of this cell."""
    layout = call_users(kind, function, *args, config)
    name = f"The {kind} {reference_to(function)}"
    if not isinstance(layout, Layout):
        raise InputError(f"{name} gave {brief(layout)}; return a d2d_gym.Layout.")
    if needed := misfit(layout, config):
        raise InputError(
            f"{name} gave a layout of another size than the cell's; take the numbers of devices from its "
            f"config, or set {needed}."
        )
    return layout


class CustomPlacement(Placement):
    """A user's `function(rng, config)`, which gives the layout of one drop."""

    shares_devices = True

    def place(self, config: Config, keys: np.ndarray) -> Places:
        rngs = (generator(key, PLACES, 0) for key in keys)
        layouts = (checked_layout("placement", config.placement, config, rng) for rng in rngs)
        return Places.of([with_own_state(layout) for layout in layouts])
