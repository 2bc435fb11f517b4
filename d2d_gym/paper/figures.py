"""`d2d-gym paper`: the six result figures of Zhou et al., with their data."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from d2d_gym.catalog.loading import load_policy
from d2d_gym.envs.cell_map import draw_map
from d2d_gym.game.drops import Drops
from d2d_gym.game.rules import GameSettings
from d2d_gym.game.scenario import DEFAULT_SCENARIO, Scenario
from d2d_gym.paper import data as paper_data
from d2d_gym.paper.claims import comparison
from d2d_gym.paper.data import CIRCUIT_POWERS_MW, INTERFERENCE_LEVELS_DB, ITERATIONS, Rows, column
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.draws import check_seed
from d2d_gym.support.errors import check_int
from d2d_gym.support.figures import literal, new_figure, save_figure
from d2d_gym.support.files import check_output, write_csv
from d2d_gym.support.markup import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STYLES = dict(zip(CIRCUIT_POWERS_MW, ("-", "--"), strict=True))


def _draw_iterations(axes: "Axes", rows: Rows, role: str) -> None:
    metric = f"{role.lower()}_ee"
    for name in dict.fromkeys(row["policy"] for row in rows):
        x, y = (column(rows, key, policy=name, circuit_power_mw=10) for key in ("iteration", metric))
        axes.plot(x, y, "o-", markersize=4, label=literal(name))
    axes.set(xlabel="game iteration", ylabel=f"mean {role} EE (bit/Hz/J)", ylim=(0, None))


def _draw_tradeoff(axes: "Axes", rows: Rows) -> None:
    for power_mw, style in _STYLES.items():
        for colour, level_db in enumerate(INTERFERENCE_LEVELS_DB):
            curve = partial(column, rows, circuit_power_mw=power_mw, interference_db=level_db)
            label = f"I = {level_db} dB, {power_mw} mW circuit"
            axes.plot(curve("se"), curve("ee"), f"C{colour}.{style}", markersize=4, label=label)
    axes.set(xlabel="cellular SE (bit/s/Hz)", ylabel="cellular EE (bit/Hz/J)", ylim=(0, None))


def _draw_gaps(axes: "Axes", rows: Rows) -> None:
    for power_mw, style in _STYLES.items():
        for colour, (key, label) in enumerate({"ee": "EE gap (bit/Hz/J)", "se": "SE gap (bit/s/Hz)"}.items()):
            x = column(rows, "interference_db", circuit_power_mw=power_mw)
            y = column(rows, f"cellular_{key}_gap", circuit_power_mw=power_mw)
            axes.plot(x, y, f"C{colour}{style}", label=f"{label}, {power_mw} mW circuit")
    axes.set(xlabel="interference level I (dB)", ylabel="the cellular UE's gap", yscale="log")


def _draw_anarchy(axes: "Axes", rows: Rows) -> None:
    for power_mw, style in _STYLES.items():
        for colour, key in enumerate(("ratio_of_means", "mean_of_ratios")):
            x, y = (column(rows, name, circuit_power_mw=power_mw) for name in ("min_rate_d2d", key))
            axes.plot(x, y, f"C{colour}.{style}", label=f"{key.replace('_', ' ')}, {power_mw} mW circuit")
    axes.axhline(1.23, color="0.5", ls=":", label="upper bound in Zhou et al.")
    axes.set(xlabel="D2D minimum rate (bit/s/Hz); cellular: a fifth of it", ylabel="price of anarchy")
    axes.set_ylim(1, None)


def reproduce(out: Path, count: int, seed: int, policies: Sequence[str]) -> Table:
    """Write each figure to `out` as PNG, PDF and CSV, and return the comparison with Zhou et al."""
    drops = Drops(check_int("drops", count, 10, 10**5), check_seed(seed))
    config = CellConfig()
    extra = {name: load_policy(name, Scenario(config, GameSettings(ITERATIONS))) for name in policies}
    check_output(out, directory=True)
    layout = drops.start(DEFAULT_SCENARIO, 0, 1).state.channel.layout(0)
    assert layout is not None
    data = {"iterations": paper_data.ee_per_iteration(drops, extra), "tradeoff": paper_data.tradeoff()}
    data |= {"gaps": paper_data.gaps(), "anarchy": paper_data.anarchy(drops)}
    figures: dict[str, tuple[Rows, Callable[[Axes, Rows], None]]] = {
        "drop": ([], lambda axes, _: draw_map(axes, config, layout)),
        "d2d_ee": (data["iterations"], partial(_draw_iterations, role="D2D")),
        "cellular_ee": (data["iterations"], partial(_draw_iterations, role="cellular")),
        "tradeoff": (data["tradeoff"], _draw_tradeoff),
        "gaps": (data["gaps"], _draw_gaps),
        "price_of_anarchy": (data["anarchy"], _draw_anarchy),
    }
    layout.to_csv(out / "drop.csv")
    for name, (rows, draw) in figures.items():
        figure = new_figure(5.4, 4.2)
        draw(axes := figure.subplots(), rows)
        if rows:
            axes.grid(color="0.9")
            axes.legend(fontsize=8, framealpha=1)
            write_csv(out / f"{name}.csv", [row | {"format": 1} for row in rows])
        for suffix in ("png", "pdf"):
            save_figure(figure, out / f"{name}.{suffix}")
    table = comparison(data)
    claims = [dict(zip(table[0], row, strict=True)) | {"format": 1} for row in table[1:]]
    write_csv(out / "comparison.csv", claims)
    return table
