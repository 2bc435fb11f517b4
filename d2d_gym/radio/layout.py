"""Fixed UE positions."""

from dataclasses import dataclass, fields

import numpy as np

from d2d_gym.files.layouts import Points, read_layout, write_layout
from d2d_gym.support.errors import InputError, brief
from d2d_gym.support.files import PathLike, reading


@dataclass(frozen=True)
class Layout:
    """Positions in metres around a base station at (0, 0): arrays of shape (N, 2), (N, 2) and (K, 2).

    Without `cellular_m` the pairs are alone.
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
        """Shape (U + N, 2): every UE's transmitter, then the pairs' receivers."""
        return np.array(self.d2d_tx_m + self.cellular_m + self.d2d_rx_m)

    def to_csv(self, path: PathLike) -> None:
        """Write one row per device, with the columns role, index, x_m, y_m and format."""
        write_layout(path, vars(self))

    @classmethod
    def from_csv(cls, path: PathLike) -> "Layout":
        """Read the file of `to_csv`, in any row and column order. The format column is optional."""
        with reading(path):
            return cls(**read_layout(path))
