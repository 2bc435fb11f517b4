"""Compare each number that Zhou et al. quote with the value from this simulator."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from d2d_gym.paper.data import CIRCUIT_POWERS_MW, GAMES, Rows, column
from d2d_gym.support.markup import Table


class Claim(NamedTuple):
    name: str
    paper: str
    ours: str
    agrees: bool


def _value(name: str, paper: float, ours: float, tolerance: float = 0.01) -> Claim:
    shown = f"{ours:.5g}" if tolerance < 0.002 else f"{ours:.4g}"
    return Claim(name, f"{paper:g}", shown, abs(ours - paper) <= tolerance)


def _holds(name: str, ours: bool) -> Claim:
    return Claim(name, "yes", "yes" if ours else "no", bool(ours))


def _iteration_claims(rows: Rows) -> list[Claim]:
    quoted = {"energy-efficient": 0.429, "random": 0.124, "spectral-efficient": 0.064}
    ours = {name: round(column(rows, "d2d_normalised", policy=name)[-1], 6) for name in quoted}
    claims = [_value(f"normalised D2D EE, {name}", quoted[name], ours[name], 0.001) for name in quoted]
    best = "energy-efficient"
    for name in ("random", "spectral-efficient"):
        ratio = round(quoted[best] / quoted[name], 2)
        claims.append(_value(f"D2D EE, {best} / {name}", ratio, ours[best] / ours[name], 0.1))
    for role, metric in (("D2D", "d2d_ee"), ("cellular", "cellular_ee")):
        first, second, third = (column(rows, metric, policy=name)[-1] for name in quoted)
        claims.append(_holds(f"{role} EE: {' > '.join(quoted)}", first > second > third))
    curves = np.array([column(rows, key, policy=game) for game in GAMES for key in ("d2d_ee", "cellular_ee")])
    unsettled = np.flatnonzero((abs(curves / curves[:, -1:] - 1) > 0.01).any(axis=0))
    rounds = int(max(unsettled, default=-1)) + 2
    claims.append(Claim("iterations until the means settle to 1%", "within 3 to 4", str(rounds), rounds <= 4))
    return claims


def _tradeoff_claims(rows: Rows) -> list[Claim]:
    se, ee = ({db: column(rows, name, interference_db=db) for db in (-20, -15, -10)} for name in ("se", "ee"))
    at_4 = ee[-20][se[-20] == 4][0]
    claims = [
        _value("at -20 dB: peak EE", 54.26, ee[-20].max()),
        _value("at -20 dB: SE at the peak", 2.2, se[-20][ee[-20].argmax()]),
        _value("at -20 dB: EE at SE 4", 37.83, at_4),
        _value("at -20 dB: EE lost from SE 2.2 to 4", 16.43, ee[-20][se[-20] == 2.2][0] - at_4),
        _value("at -20 dB: highest SE on the grid", 6.6, se[-20][-1]),
        _value("at -15 dB: peak EE", 28.21, ee[-15].max()),
        _value("at -15 dB: highest SE on the grid", 5, se[-15][-1]),
        _value("at -15 dB: EE at SE 5", 8.618, ee[-15][-1]),
        _value("at -15 dB: SE at full power", 5.0728, column(rows, "max_se", interference_db=-15)[0], 1e-4),
        _value("from -20 to -15 dB: % of highest SE lost", 24, 100 * (1 - se[-15][-1] / se[-20][-1]), 0.5),
        _value("from -20 to -15 dB: % of peak EE lost", 48, 100 * (1 - ee[-15].max() / ee[-20].max()), 0.5),
    ]
    for level, percent in ((-20, 91), (-15, 92), (-10, 89)):
        better = int((ee[level] > ee[level][-1]).sum())
        count = len(ee[level])
        ours = round(100 * better / count)
        name = f"at {level} dB: points with more EE than the last"
        claims.append(Claim(name, f"{percent}%", f"{better}/{count} = {ours}%", ours == percent))
    return claims


def _gap_claims(rows: Rows) -> list[Claim]:
    rows = [row for row in rows if -20 <= row["interference_db"] <= -10]
    ee = column(rows, "cellular_ee_gap")
    se = column(rows, "cellular_se_gap")
    return [
        _holds("from -20 to -10 dB: both cellular gaps fall", bool((np.diff([ee, se]) < 0).all())),
        _holds("from -20 to -10 dB: the EE gap falls by more", ee[0] - ee[-1] > se[0] - se[-1]),
    ]


def _anarchy_claims(rows: Rows) -> list[Claim]:
    claims = []
    for name in ("ratio_of_means", "mean_of_ratios"):
        values = column(rows, name)
        label = f"price of anarchy, {name.replace('_', ' ')}"
        claims.append(Claim(f"{label}: highest", "below 1.23", f"{values.max():.3f}", values.max() < 1.23))
        ends = f"{values[0]:.3f} to {values[-1]:.3f}"
        claims.append(Claim(f"{label}: as QoS tightens", "rises", ends, values[-1] > values[0]))
    return claims


def comparison(data: Mapping[str, Rows]) -> Table:
    """Return a table of all claims, with the simulated value and whether it agrees at each circuit power."""
    checks = {"iterations": _iteration_claims, "tradeoff": _tradeoff_claims}
    checks |= {"gaps": _gap_claims, "anarchy": _anarchy_claims}
    columns = []
    for power_mw in CIRCUIT_POWERS_MW:
        rows = {key: [row for row in data[key] if row["circuit_power_mw"] == power_mw] for key in checks}
        claims = [claim for key, check in checks.items() for claim in check(rows[key])]
        names, quoted, ours, verdicts = zip(*claims, strict=True)
        columns.append([f"ours, {power_mw} mW", *ours])
        columns.append([f"agrees, {power_mw} mW", *("yes" if agrees else "no" for agrees in verdicts)])
    return list(zip(["quantity", *names], ["paper", *quoted], *columns, strict=True))
