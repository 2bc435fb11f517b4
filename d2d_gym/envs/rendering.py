"""Pictures and text of one drop: its map, the power on each channel, and each UE's EE and QoS."""

import importlib
import sys
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from d2d_gym.envs.cell_map import CELLULAR_COLOUR, D2D_COLOUR, MAX_LABELS, draw_map, short_names
from d2d_gym.game.game import Game
from d2d_gym.game.objectives import OBJECTIVES, counts_energy
from d2d_gym.game.state import Gauge
from d2d_gym.radio.arrays import ratio_or
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.layout import Layout
from d2d_gym.radio.measurement import Measurement, measure
from d2d_gym.radio.network import Network
from d2d_gym.radio.physics import meets_qos
from d2d_gym.support.errors import check_choice
from d2d_gym.support.figures import new_figure, png_of, tint
from d2d_gym.support.units import w_to_dbm

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

RENDER_MODES = ("rgb_array", "human", "ansi")
UNMET_COLOUR = "#CC3311"
_SIZE_IN = (9.6, 4.8)
_MAX_LABELLED_CHANNELS = 6


@dataclass(frozen=True)
class _Scene:
    config: CellConfig
    network: Network
    objective: str
    step: int
    layout: Layout | None
    powers_w: np.ndarray
    result: Measurement
    is_present: np.ndarray
    gauges: list[Gauge]

    @property
    def quantity(self) -> tuple[str, str, np.ndarray]:
        """The name, unit and per-UE values of the objective's quantity, which is the rate or the EE."""
        is_rate = not counts_energy(OBJECTIVES[self.objective].code)
        return ("rate", "bit/s/Hz", self.result.rate) if is_rate else ("EE", "bit/Hz/J", self.result.ee)

    @property
    def title(self) -> str:
        met = self.result.qos_met[self.is_present]
        name, unit, values = self.quantity
        return f"step {self.step}: sum {name} {values.sum():.0f} {unit}, QoS met by {met.sum()} of {met.size}"


def _draw(figure: "Figure", scene: _Scene) -> None:
    from matplotlib import colormaps
    from matplotlib.ticker import MaxNLocator

    config = scene.config
    result = scene.result
    figure.clear()
    # Fixed boxes keep the frames of a video from shifting.
    figure.set_layout_engine("none")
    figure.suptitle(scene.title, fontsize=11)
    map_axes = figure.add_axes((0.085, 0.1, 0.38, 0.76))
    if scene.layout is None:
        map_axes.text(0.5, 0.5, "recorded gains:\nno positions", ha="center", va="center")
        map_axes.set_axis_off()
    else:
        draw_map(map_axes, config, scene.layout)

    power_y, power_height, *ee_box = (0.56, 0.3, 0.1, 0.36) if not scene.gauges else (0.71, 0.17, 0.42, 0.21)
    power = figure.add_axes((0.54, power_y, 0.36, power_height))
    ue_powers_w = scene.network.by_ue(scene.powers_w, 0.0).T
    top_dbm = w_to_dbm(config.max_powers_w.max())
    palette = colormaps["viridis"].with_extremes(bad="0.95")
    image = power.imshow(10 * np.ma.log10(ue_powers_w) + 30, palette, aspect="auto", interpolation="nearest")
    image.set_clim(top_dbm - 40, top_dbm)
    figure.colorbar(image, cax=figure.add_axes((0.91, power_y, 0.015, power_height)), label="power (dBm)")
    power.set(ylabel="channel")
    for labels in (gauge.link_labels for gauge in scene.gauges if gauge.link_labels is not None):
        _label_links(power, labels, ue_powers_w > 1e-2 * config.max_powers_w.max())
    power.yaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))

    bars = figure.add_axes((0.54, ee_box[0], 0.36, ee_box[1]))
    ues = np.arange(config.num_ues)
    by_role = np.where(scene.network.ues["is_cellular"], CELLULAR_COLOUR, D2D_COLOUR)
    colours = np.where(result.qos_met, by_role, UNMET_COLOUR)
    name, unit, values = scene.quantity
    top = 10 ** np.ceil(np.log10(max(values.max(), 1e3 if name == "EE" else 100)))
    bars.bar(ues, values, color=colours.tolist())
    bars.set(ylim=(top / 1e4, top), xlim=(-0.5, len(ues) - 0.5), ylabel=f"{name} ({unit})", yscale="log")
    if not result.qos_met.all():
        unmet = ues[~result.qos_met]
        bars.plot(unmet, np.full(len(unmet), top / 1.6), "x", color=UNMET_COLOUR, label="QoS not met")
        bars.legend(loc="upper right", bbox_to_anchor=(1.25, -0.12), fontsize=8, frameon=False)
    every = -(-len(ues) // MAX_LABELS)
    gauges = [_draw_gauge(figure, scene.gauges, index, colours) for index in range(len(scene.gauges))]
    for axes in (power, bars, *gauges[:1]):
        axes.set_xticks(ues[::every], short_names(config)[::every], fontsize=8)


def _label_links(axes: "Axes", labels: np.ndarray, is_bright: np.ndarray) -> None:
    """Write `labels` (U, K) onto the picture of the powers, if there is room for them."""
    if len(labels) <= MAX_LABELS and labels.shape[1] <= _MAX_LABELLED_CHANNELS:
        for (ue, channel), label in np.ndenumerate(labels):
            colour = "black" if is_bright[channel, ue] else "white"
            axes.text(ue, channel, label, color=colour, fontsize=7, ha="center", va="center")


def _draw_gauge(figure: "Figure", gauges: list[Gauge], index: int, colours: np.ndarray) -> "Axes":
    """Draw one of the gauges, which share the space below the bars."""
    gauge = gauges[index]
    ues = np.arange(len(gauge.values))
    height = 0.24 / len(gauges)
    axes = figure.add_axes((0.54, 0.1 + index * height, 0.36, height - 0.02), xticks=[])
    font_size = 10 / len(gauges) ** 0.7
    axes.bar(ues, gauge.values, color=[tint(colour, 0.6) for colour in colours.tolist()])
    axes.set(ylim=(0, 1.1 * gauge.top), xlim=(-0.5, len(ues) - 0.5))
    axes.set_ylabel(gauge.label, fontsize=font_size)
    if gauge.marks is not None:
        twin = axes.twinx()
        twin.plot(ues, gauge.marks.values, "D", color="black", markersize=4)
        twin.set_ylim(0, 1.1 * gauge.marks.top)
        twin.set_ylabel(f"\u25c6 {gauge.marks.label}", fontsize=font_size)
    return axes


def _text(scene: _Scene) -> str:
    config = scene.config
    result = scene.result
    points_m = None if scene.layout is None else scene.layout.points_m
    lines = [scene.title, f"{'UE':<14}{'position (m)':>16}{'rate':>9}{'EE':>10}  QoS  power per channel (mW)"]
    for ue, row_w in enumerate(scene.network.by_ue(scene.powers_w, np.nan)):
        position = "-" if points_m is None else "({:.0f}, {:.0f})".format(*points_m[ue])
        powers = " ".join(f"{'-':>8}" if np.isnan(power_w) else f"{1e3 * power_w:8.3f}" for power_w in row_w)
        met = "met" if result.qos_met[ue] else "NO "
        figures = f"{result.rate[ue]:9.3f}{result.ee[ue]:10.2f}"
        lines.append(f"{config.ue_names[ue]:<14}{position:>16}{figures}  {met} {powers}")
        texts = [gauge.texts[ue] for gauge in scene.gauges] if scene.is_present[ue] else ["absent"]
        lines[-1] = "  ".join([lines[-1], *filter(None, texts)])
    return "\n".join(lines) + "\n"


def _scene(game: Game, index: int) -> _Scene:
    """Return the last step of one environment in the batch, with the gains that applied in that step."""
    state = game.state
    result = measure(game.config, state.last_gains[index], state.powers_w[index])
    layout = state.channel.layout(index)
    step = int(game.steps[index])
    constraints = state.last_constraints if step else state.constraints
    gauges = [gauge for part in state.parts if (gauge := part.gauge(index))]
    rate = state.rate[index]  # only the game knows what was delivered
    qos_met = meets_qos(rate, constraints.min_rate[index])
    for gauge in gauges:
        qos_met = qos_met if gauge.qos_met is None else gauge.qos_met
    return _Scene(
        game.config,
        game.network,
        game.rules.planned_objective,
        step,
        layout,
        state.powers_w[index],
        replace(result, rate=rate, ee=ratio_or(rate, result.consumed_power_w, 0.0), qos_met=qos_met),
        constraints.weight[index] > 0,
        gauges,
    )


def frame(game: Game, index: int = 0) -> np.ndarray:
    """Return a picture of the last step as RGB pixels, shape (480, 960, 3)."""
    figure: Any = new_figure(*_SIZE_IN)
    _draw(figure, _scene(game, index))
    figure.canvas.draw()
    return np.array(np.asarray(figure.canvas.buffer_rgba())[..., :3])


class Renderer:
    """Renders the last step of a game in any render mode, and owns the window of the `human` mode."""

    _window: "Figure | None" = None
    _shown: tuple[int, Any] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {}

    def render(self, game: Game, mode: str | None, index: int = 0) -> np.ndarray | str | None:
        mode = mode and check_choice("render_mode", mode, RENDER_MODES)
        if mode == "rgb_array":
            return frame(game, index)
        if mode == "ansi":
            return _text(_scene(game, index))
        if mode == "human" and not game.is_scored:
            self._show(_scene(game, index))
        return None

    def _show(self, scene: _Scene) -> None:
        shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
        if hasattr(shell, "kernel"):
            return self._show_in_notebook(scene)
        from matplotlib import pyplot

        if self._window is None:
            self._window = pyplot.figure(figsize=_SIZE_IN)
        if self._window.canvas.required_interactive_framework:
            _draw(self._window, scene)
            pyplot.pause(0.25)
        else:  # there is no display to open a window on
            print(_text(scene))

    def _show_in_notebook(self, scene: _Scene) -> None:
        """Show one picture for each notebook cell that renders. Every step replaces it."""
        display = importlib.import_module("IPython.display")
        figure = new_figure(*_SIZE_IN)
        _draw(figure, scene)
        picture = display.Image(png_of(figure))
        cell = sys.modules["IPython"].get_ipython().execution_count
        if self._shown is not None and self._shown[0] == cell:
            self._shown[1].update(picture)
        else:
            self._shown = cell, display.display(picture, display_id=True)

    def close(self) -> None:
        if self._window is not None:
            from matplotlib import pyplot

            pyplot.close(self._window)
            self._window = None
