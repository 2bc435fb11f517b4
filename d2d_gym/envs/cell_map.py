"""The map of one drop: its cells or roads, its sites and its links."""

from typing import TYPE_CHECKING

import numpy as np

from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.layout import Layout
from d2d_gym.radio.parts import placement_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

D2D_COLOUR = "#0072B2"
CELLULAR_COLOUR = "#E69F00"
MAX_LABELS = 16


def short_names(config: CellConfig) -> list[str]:
    return [name[0].upper() + name.rpartition("_")[2] for name in config.ue_names]


def _frame(axes: "Axes", points_m: np.ndarray, is_exact: bool) -> None:
    """Set square axis limits around the points. Unless `is_exact`, round them to keep a video steady."""
    low_m = points_m.min(axis=0)
    high_m = points_m.max(axis=0)
    centre_m = (low_m + high_m) / 2
    half_m = max((high_m - low_m).max() / 2, 1.0)
    if not is_exact:
        unit_m = 2 ** np.floor(np.log2(half_m / 2))
        centre_m = unit_m * np.round(centre_m / unit_m)
        half_m = unit_m * np.ceil(half_m / unit_m + 0.5)
    xlim, ylim = centre_m[:, None] + 1.05 * half_m * np.array([-1, 1])
    axes.set(xlim=xlim, ylim=ylim, aspect="equal", xlabel="x (m)", ylabel="y (m)")


def draw_map(axes: "Axes", config: CellConfig, layout: Layout) -> None:
    """Draw a drop from above."""
    from matplotlib.collections import LineCollection, PolyCollection

    cells_m, roads_m, sites_m = placement_of(config).scenery(config, layout)
    axes.add_collection(PolyCollection(list(cells_m), facecolor="0.95", edgecolor="0.75", lw=0.6, zorder=0))
    axes.add_collection(LineCollection(list(roads_m), color="0.8", lw=1.5, zorder=0))
    tx_m, rx_m, cellular_m = map(np.array, (layout.d2d_tx_m, layout.d2d_rx_m, layout.cellular_m))
    size = min(1, 6 / config.num_ues**0.5)
    axes.add_collection(LineCollection(list(np.stack([tx_m, rx_m], axis=1)), color=D2D_COLOUR, lw=1.2 * size))
    if len(cellular_m):
        sites_m = np.array(layout.stations_m or [(0.0, 0.0)])
        uplinks_m = np.stack([cellular_m, sites_m.repeat(config.num_channels, axis=0)], axis=1)
        axes.add_collection(LineCollection(list(uplinks_m), color=CELLULAR_COLOUR, ls="--", lw=0.8))
        axes.plot(*cellular_m.T, "s", ms=5.5 * size, color=CELLULAR_COLOUR, label="cellular UE", zorder=3)
    if len(sites_m):
        axes.plot(*sites_m.T, "^", ms=8 * size, color="black", label="base station", zorder=4)
    # On a downlink the transmitters are the sites.
    is_downlink = len(sites_m) and (tx_m[:, None] == sites_m).all(axis=-1).any(axis=1).all()
    if not is_downlink:
        axes.plot(*tx_m.T, "o", ms=4.5 * size, color=D2D_COLOUR, label="D2D transmitter", zorder=3)
    label = "user" if is_downlink else "D2D receiver"
    axes.plot(*rx_m.T, "o", ms=3.7 * size, color=D2D_COLOUR, mfc="white", label=label, zorder=3)
    names: dict[tuple[float, float], list[str]] = {}
    named_m = (layout.d2d_rx_m if is_downlink else layout.d2d_tx_m) + layout.cellular_m
    for name, point_m in zip(short_names(config), named_m, strict=True):
        names.setdefault(point_m, []).append(name)
    for point_m, names_here in names.items() if config.num_ues <= MAX_LABELS else ():
        axes.annotate(" ".join(names_here), point_m, xytext=(5, 5), textcoords="offset points", fontsize=8)
    around_m = np.concatenate([cells_m.reshape(-1, 2), roads_m.reshape(-1, 2)])
    _frame(axes, np.concatenate([around_m, sites_m, layout.points_m]), is_exact=len(around_m) > 0)
    axes.legend(
        loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, fontsize=7, frameon=False, columnspacing=0.6
    )
