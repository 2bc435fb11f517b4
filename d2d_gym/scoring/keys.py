"""The table of a report's metrics. To add one, add an entry to `KEYS` and describe it in docs/metrics.md."""

import enum
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from d2d_gym.game.objectives import LEAST_RATE
from d2d_gym.scoring.ue_means import Counted, UeMeans

EE = "bit/Hz/J"
RATE = "bit/s/Hz"


class Kind(enum.Enum):
    """How a key's value and its 95% interval are estimated from the episodes."""

    MEAN = "a mean, with Student's interval"
    SHARE = "a mean of values from 0 to 1, with an interval that holds for any distribution"
    GEOMETRIC = "a geometric mean"
    RATIO = "the mean of the key `of`, over that of the reference, paired by drop"
    POINT = "a single value without an interval"


@dataclass(frozen=True)
class Key:
    """One metric in a report's row.

    Attributes:
        label, unit: the name and unit in figures and LaTeX tables.
        title: the column heading in the printed details. A metric without a title is not printed.
        style, table: the name of a format in `reports.tables`, and the index of the details table, 0 to 2.
        measure: computes the value in each episode. If None, a part or the report supplies the value.
        needs: the required groups of UEs and entries of `UeMeans.means`, separated by spaces.
        of: the key from which this one is derived. A ratio divides that key by the reference's value, a share
            is 1 minus that key, and a mean is that key times the bandwidth in MHz.
        is_optional: whether a row omits the metric if it is not measured. Otherwise the value is None.
    """

    label: str
    title: str = ""
    measure: Callable[[UeMeans], Counted] | None = None
    unit: str = ""
    kind: Kind = Kind.MEAN
    style: str = "number"
    table: int = 2
    less_is_better: bool = False
    needs: str = ""
    is_optional: bool = False
    of: str = ""


def _share(label: str, title: str, measure: Callable[[UeMeans], Counted] | None = None, **more: Any) -> Key:
    more.setdefault("style", "percent")
    return Key(label, title, measure, kind=Kind.SHARE, **more)


def _ratio(label: str, of: str, title: str = "", **more: Any) -> Key:
    return Key(f"{label} / Nash", title, kind=Kind.RATIO, of=of, **more)


def _in_mbit(label: str, of: str, title: str = "", unit: str = "Mbit/J") -> Key:
    return Key(label, title, unit=unit, of=of, is_optional=True)


def _outage(label: str, of: str) -> Key:
    return _share(label, "", of=of, style="qos", less_is_better=True)


def _power(label: str, title: str, group: str) -> Key:
    return Key(label, title, lambda ues: ues.mean("sent_w", group), "W", less_is_better=True, needs=group)


def _time(label: str, title: str, **more: Any) -> Key:
    return Key(label, title, unit="s", style="duration", less_is_better=True, is_optional=True, **more)


def _exploitability(label: str, title: str, group: str) -> Key:
    return Key(
        label,
        title,
        lambda ues: ues.regret(group),
        style="decimals",
        less_is_better=True,
        needs=f"regret {group}",
    )


_LEARNERS_ONLY: dict[str, Any] = {"needs": "own", "is_optional": True}
# In the order of the printed columns.
KEYS = {
    "own_score": Key(
        "own score",
        "own score [95%]",
        lambda ues: ues.score("own"),
        style="estimate",
        table=0,
        **_LEARNERS_ONLY,
    ),
    "score": Key("score", "score [95%]", lambda ues: ues.score(), style="estimate", table=0),
    "score_vs_nash": _ratio("score", "score", "of Nash", style="decimals", table=0),
    "missed": _share(
        "outage probability", "missed", lambda ues: ues.missed(), style="qos", table=0, less_is_better=True
    ),
    "starved": _share(
        "starved",
        "starved",
        lambda ues: ues.share(ues.means["rate"] < LEAST_RATE),
        table=0,
        less_is_better=True,
    ),
    "network_ee": Key("network EE", "network EE", UeMeans.network_ee, EE, table=0),
    "worst_ee": Key("worst EE", "worst EE", lambda ues: ues.least("ee"), EE, table=0),
    "worst_rate": Key("worst rate", "worst rate", lambda ues: ues.least("rate"), RATE, table=0),
    "vs_nash": _ratio("sum EE", "sum_ee", "sum EE / Nash [95%]", style="interval", table=1),
    "d2d_vs_nash": _ratio("D2D EE", "d2d_ee"),
    "cellular_vs_nash": _ratio("cellular EE", "cellular_ee"),
    "sum_ee": Key("sum EE", "sum EE", lambda ues: ues.total("ee"), EE, table=1),
    "d2d_ee": Key("D2D EE", "D2D EE", lambda ues: ues.mean("ee", "d2d"), EE, table=1),
    "cellular_ee": Key(
        "cellular EE", "cell. EE", lambda ues: ues.mean("ee", "cellular"), EE, table=1, needs="cellular"
    ),
    "d2d_qos": _share("D2D QoS met", "D2D QoS", lambda ues: ues.met("d2d"), style="qos", table=1),
    "cellular_qos": _share(
        "cellular QoS met",
        "cell. QoS",
        lambda ues: ues.met("cellular"),
        style="qos",
        table=1,
        needs="cellular",
    ),
    "d2d_outage": _outage("D2D outage probability", "d2d_qos"),
    "cellular_outage": _outage("cellular outage probability", "cellular_qos"),
    "fair_vs_nash": Key(
        "geometric mean of EE / Nash", "geo. EE / Nash", kind=Kind.GEOMETRIC, style="decimals"
    ),
    "worse_off": _share("worse off", "worse off", less_is_better=True),
    "reward": Key("reward", "reward", lambda ues: ues.mean("rewards"), style="decimals"),
    "sum_rate": Key("sum rate", "sum rate", lambda ues: ues.total("rate"), RATE),
    "d2d_sum_rate": Key("D2D sum rate", "", lambda ues: ues.total("rate", "d2d"), RATE),
    "d2d_power_w": _power("D2D transmit power", "", "d2d"),
    "cellular_power_w": _power("cellular transmit power", "", "cellular"),
    "cellular_sum_rate": Key(
        "cellular sum rate", "cell. rate", lambda ues: ues.total("rate", "cellular"), RATE, needs="cellular"
    ),
    "fairness": _share("fairness", "fairness", UeMeans.fairness, style="decimals"),
    "exploitability": _exploitability("exploitability", "exploit.", "all"),
    "d2d_exploitability": _exploitability("D2D exploitability", "", "d2d"),
    "cellular_exploitability": _exploitability("cellular exploitability", "", "cellular"),
    "decision_time_s": _time("decision time", "decision", kind=Kind.POINT),
    "own_ee": Key("own EE", "own EE", lambda ues: ues.mean("ee", "own"), EE, **_LEARNERS_ONLY),
    "own_qos": _share("own QoS", "own QoS", lambda ues: ues.met("own"), **_LEARNERS_ONLY),
    "own_reward": Key(
        "own reward", "own reward", lambda ues: ues.mean("rewards", "own"), style="decimals", **_LEARNERS_ONLY
    ),
    "bler": _share("first-try BLER", "BLER", less_is_better=True, is_optional=True),
    "on_time": _share("on time", "on time", is_optional=True),
    "delay_mean_s": _time("mean delay", "delay"),
    "delay_p95_s": _time("95th percentile of delay", "95% within", kind=Kind.POINT),
    "throughput_mbit_per_s": _in_mbit("throughput", "sum_rate", "Mbit/s", "Mbit/s"),
    "d2d_throughput_mbit_per_s": _in_mbit("D2D throughput", "d2d_sum_rate", unit="Mbit/s"),
    "network_ee_mbit_per_j": _in_mbit("network EE", "network_ee", "network Mbit/J"),
    "sum_ee_mbit_per_j": _in_mbit("sum EE", "sum_ee"),
    "d2d_ee_mbit_per_j": _in_mbit("D2D EE", "d2d_ee", "D2D Mbit/J"),
    "cellular_ee_mbit_per_j": _in_mbit("cellular EE", "cellular_ee", "cell. Mbit/J"),
    "interference_met": _share(
        "interference met",
        "threshold met",
        lambda ues: ues.mean("interference_met", "cellular"),
        needs="interference_met",
        is_optional=True,
    ),
}
# Maps each ratio to the key that it compares with the reference.
RATIOS = {name: key.of for name, key in KEYS.items() if key.kind is Kind.RATIO}


def kind_of(name: str) -> Kind:
    """Return the kind of a key. A user's metric is a mean."""
    return KEYS[name].kind if name in KEYS else Kind.MEAN
