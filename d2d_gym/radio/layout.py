"""Fixed UE positions, and the area that holds them."""

import os
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from d2d_gym.files.layouts import Points, read_layout, write_layout
from d2d_gym.support.errors import InputError, brief
from d2d_gym.support.files import PathLike, reading

# The norm in which an area is the points within `cell_radius_m` of the origin.
AREAS = {"disc": 2, "square": np.inf}


@dataclass(frozen=True)
class Layout:
    """Fixed positions of a cell's UEs, in metres around a base station at (0, 0).

    Args:
        d2d_tx_m, d2d_rx_m: each pair's transmitter and receiver, shape (N, 2).
        cellular_m: the cellular UEs, shape (K, 2). Without them the pairs are alone.

    Example:
        >>> layout = d2d_gym.Layout([(100, 0)], [(110, 0)], [(0, 200), (-50, 50)])
        >>> gym.make("D2DUnderlay-v0", layout=layout).unwrapped.config.ue_names
        ['d2d_0', 'cellular_0', 'cellular_1']
    """

    d2d_tx_m: Points
    d2d_rx_m: Points
    cellular_m: Points = ()

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            try:
                points = np.array(value, dtype=float)
            except (TypeError, ValueError):
                points = np.empty(1)
            absent = field.name == "cellular_m" and not points.size
            if not absent and (points.shape[1:] != (2,) or not points.size or not np.isfinite(points).all()):
                raise InputError(f"{field.name} is {brief(value)}; give one or more finite (x, y) points.")
            object.__setattr__(self, field.name, tuple(map(tuple, points.tolist())))
        if len(self.d2d_tx_m) != len(self.d2d_rx_m):
            raise InputError(
                f"the layout has {len(self.d2d_tx_m)} d2d_tx and {len(self.d2d_rx_m)} d2d_rx positions; "
                "give each pair both."
            )

    @property
    def points_m(self) -> np.ndarray:
        """Every UE's transmitter, then the pairs' receivers. Shape (U + N, 2)."""
        return np.array(self.d2d_tx_m + self.cellular_m + self.d2d_rx_m)

    def to_csv(self, path: PathLike) -> None:
        """Write one row per device, with the columns role, index, x_m, y_m and format."""
        write_layout(path, vars(self))

    @classmethod
    def from_csv(cls, path: PathLike) -> "Layout":
        """Read the file of `to_csv`, in any row and column order. The format column is optional.

        A row with the role `bs` puts the origin at the base station.
        """
        with reading(path):
            return cls(**read_layout(path))


def as_layout(value: Any) -> Layout | None:
    if value is None or isinstance(value, Layout):
        return value
    if isinstance(value, str | os.PathLike):
        return Layout.from_csv(value)
    if isinstance(value, dict) and value.keys() == Layout.__dataclass_fields__.keys():
        return Layout(**value)
    raise InputError(f"layout is {brief(value)}; give a Layout, or the path of a layout CSV.")


def check_geometry(config: Any) -> None:
    """Refuse a `CellConfig` whose distances, area and layout do not fit together."""
    for name in ("max_d2d_distance_m", "cell_radius_m"):
        if config.min_distance_m > getattr(config, name):
            raise InputError(
                f"min_distance_m ({config.min_distance_m:g}) is above {name} ({getattr(config, name):g}); "
                "lower the first or raise the second."
            )
    nearest_m, layout = config.min_d2d_distance_m, config.layout
    most_m = min(config.max_d2d_distance_m, config.cell_radius_m / 2)
    if nearest_m is not None and nearest_m > most_m:
        raise InputError(
            f"min_d2d_distance_m is {nearest_m:g}; use at most {most_m:g}, or raise max_d2d_distance_m and "
            "cell_radius_m, which must be twice as large."
        )
    if layout is None:
        return
    pairs, cellular = len(layout.d2d_tx_m), len(layout.cellular_m)
    if (pairs, cellular) != (config.num_d2d, config.num_cellular):
        raise InputError(
            f"The layout does not have {config.num_d2d} pairs and {config.num_cellular} cellular UEs; "
            f"set num_d2d={pairs} and num_cellular={cellular}."
        )
    reach_m = np.linalg.norm(layout.points_m, AREAS[config.area], axis=1).max()
    if reach_m > config.cell_radius_m * (1 + 1e-6):
        raise InputError(
            f"The layout has a UE {reach_m:g} m from the base station at (0, 0), outside the cell of "
            f"{config.cell_radius_m:g} m; move it, or raise cell_radius_m."
        )
