"""The table of simulation parameters, for use in a paper."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from d2d_gym.game.controls import Controls
from d2d_gym.game.dynamics import Dynamics
from d2d_gym.game.idle import effective_settings
from d2d_gym.game.rules import GameSettings
from d2d_gym.game.scenario import Scenario
from d2d_gym.radio.config import CELL_KEYS, CellConfig
from d2d_gym.reports.labels import SCORE_UNITS, label_of_key
from d2d_gym.reports.pairing import is_code
from d2d_gym.reports.printing import Page
from d2d_gym.support import markup
from d2d_gym.support.errors import check_choice
from d2d_gym.support.files import PathLike, write_text
from d2d_gym.support.inputs import guarding
from d2d_gym.support.units import THERMAL_NOISE_DBM_HZ, w_to_dbm

# How papers write the values of named settings.
_NAMES = {
    "sum_ee": "sum EE",
    "network_ee": "network EE",
    "sum_rate": "sum rate",
    "fair": "sum of ln(1 + EE)",
    "log_rate": "proportional fairness",
    "rayleigh": "Rayleigh",
    "rician": "Rician",
    "jakes": "Jakes",
    "poisson": "Poisson",
    "full-buffer": "full buffer",
    "3gpp-uma": "3GPP TR 38.901 UMa",
    "3gpp-d2d": "3GPP TR 36.843 outdoor D2D",
    "itu-1411": "ITU-R P.1411 line of sight",
    "nr": "5G NR",
}


class _SomeDynamics(Dynamics):
    def start(self, config: CellConfig, draws: Any) -> Any:
        return draws.uniform()


class _SomeControls(Controls):
    def gains(self, state: Any, controls: Any, gains: Any, config: CellConfig) -> Any:
        return gains


def _scenario_of(settings: Mapping[str, Any]) -> Scenario:
    """Return a report's scenario, with placeholders for the user's code, which a report never imports."""
    placeholders = {"dynamics": _SomeDynamics(), "controls": _SomeControls()}
    values: dict[str, Any] = {
        name: placeholders.get(name, lambda argument: None) if is_code(name, value) else value
        for name, value in settings.items()
    }
    config = CellConfig(**{name: values.pop(name) for name in CELL_KEYS})
    return Scenario(config, GameSettings(**values))


class _Varied(tuple[Any, ...]):
    """The different values that a setting takes in a sweep."""


def _distinct(values: Iterable[Any]) -> Any:
    """Return the value that all points share, or else their different values."""
    first, *others = {repr(value): value for value in values}.values()
    return _Varied([first, *others]) if others else first


def _number(value: Any) -> str:
    if value is None:
        return "none"
    if isinstance(value, _Varied):
        return " / ".join(map(_number, value))
    if isinstance(value, list):
        return ", ".join(map(_number, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:,.0f}" if value.is_integer() and abs(value) < 1e9 else f"{value:.6g}"
    return "given" if isinstance(value, dict) else _NAMES.get(value, str(value))


@dataclass(frozen=True, repr=False)
class Parameters(Mapping[str, Any]):
    """The settings that have an effect in a report's scenario, by name. Printing it gives a table.

    In the parameters of a sweep, a setting that differs between the points maps to a tuple of its values.
    """

    _values: dict[str, Any]
    _title: str
    _inputs: frozenset[Path] = field(default=frozenset(), compare=False)

    @classmethod
    def of(cls, setups: Sequence[Mapping[str, Any]], inputs: frozenset[Path]) -> "Parameters":
        """Return the parameters of one report's setup, or of the setups of a sweep's points."""
        points = []
        names = []
        for setup in setups:
            settings = setup["config"] | setup["game"]
            scenario = _scenario_of(settings)
            points.append({**setup, **settings, "num_channels": scenario.config.num_channels})
            names += effective_settings(scenario, bool(setup["gains"]))
        names += [name for name in ("gains", "opponents") if any(setup.get(name) for setup in setups)]
        # A setting that is switched off at only some points still lists its value at those points.
        values = {
            name: _distinct(point.get(name) for point in points) for name in (*names, "episodes", "seed")
        }
        return cls(values, f"Simulation parameters, from {setups[0]['env']}.", inputs)

    def __getitem__(self, name: str) -> Any:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def _row(self, name: str) -> list[str]:
        """Return a setting's label, its value and its unit."""
        value = self[name]
        label, unit = re.fullmatch(r"(.*?)(?: \((.*)\))?", label_of_key(name)).groups("")  # type: ignore[union-attr]
        if name == "miss_price":
            unit = SCORE_UNITS.get(self["objective"], "")
        if unit == "W" and isinstance(value, float) and value > 0:
            unit = f"W ({w_to_dbm(value):z.1f} dBm)"
            value = float(f"{value:.4g}")
        if name == "noise_figure_db":
            unit = f"dB over {THERMAL_NOISE_DBM_HZ:g} dBm/Hz"
        return [label, _number(value), unit]

    def _page(self) -> Page:
        rows = [[*self._row(name), name] for name in self]
        return Page.of(self._title, [[["parameter", "value", "unit", "setting"], *rows]], [], left=4)

    def __repr__(self) -> str:
        return str(self._page())

    def _repr_html_(self) -> str:
        return self._page()._repr_html_()

    def to_latex(self, path: PathLike | None = None, values: Mapping[str, str] | None = None) -> str:
        """Return a LaTeX `tabular` that needs no packages.

        Args:
            path: a file to write the table to.
            values: plain text to show in place of some settings' values, such as the formula of your own
                path-loss function.
        """
        rows = {name: self._row(name) for name in self}
        for name, text in (values or {}).items():
            rows[check_choice("setting in this table", name, rows)][1] = str(text)
        table = markup.with_math([["parameter", "value", "unit"], *rows.values()], left=1)
        text = f"% {markup.printable(self._title)}\n{markup.latex(table)}\n"
        if path is not None:
            with guarding(inputs=self._inputs):
                write_text(path, text)
        return text
