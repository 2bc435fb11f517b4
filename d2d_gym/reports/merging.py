"""The data behind a report, and the merging of several reports."""

from collections.abc import Mapping, Sequence
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from d2d_gym.catalog.registry import POLICIES
from d2d_gym.reports.pairing import TRAINING, difference, differing, same_opponents, same_probe, same_scores
from d2d_gym.reports.rows import Score
from d2d_gym.scoring.rollout import Results
from d2d_gym.support.errors import InputError


class Entry(NamedTuple):
    """A policy's row in a report, with its episode results and its provenance.

    Attributes:
        source: the provenance. `policy` and `weights_sha256` have one item per seed, and `load` says whether
            the policy can be loaded from those names. Trained policies may have `trained_on` and
            `trained_for`. A merge adds the `game` settings and the `versions` of the original report, if
            they differ from those of the merged report.
    """

    row: Score
    results: Results
    source: dict[str, Any]

    def by_seed(self, metric: str = "score") -> np.ndarray:
        """Return a metric's values, shape (seeds, episodes)."""
        return np.array([seed.metrics[metric] for seed in self.results.seeds or [self.results]])


class ReportData(NamedTuple):
    """The data from which a `Report` is built. `entries` are in the caller's order, and are not ranked."""

    setup: dict[str, Any]
    entries: dict[str, Entry]
    nash: Entry
    versions: Mapping[str, str]

    def versions_of(self, entry: Entry) -> Mapping[str, str]:
        return entry.source.get("versions", self.versions)

    def training_settings_of(self, entry: Entry) -> dict[str, Any]:
        return {name: self.setup["game"][name] for name in TRAINING} | entry.source.get("game", {})


def _opponent_mismatch(first: Mapping[str, Any], second: Mapping[str, Any]) -> str:
    probes = [setup["opponent_probes"] for setup in (first, second) if "opponent_probes" in setup]
    if len(probes) == 2:
        return "" if same_opponents(*probes) else "the opponents act differently in the two reports"
    names = (member.rpartition("=")[2].lower() for member in first.get("opponents", "nash").split(" + "))
    if first.get("opponents_sha256") or all(name in POLICIES for name in names):
        return ""
    return "one report does not record the behaviour of its opponents"


def _metric_mismatch(first: ReportData, second: ReportData) -> str:
    """Return a message if the two reports define a user's metric differently, or else ""."""
    setups = first.setup, second.setup
    for name in (name for name in first.setup["metrics"] if name in second.setup["metrics"]):
        directions = {name in setup.get("less_is_better", ()) for setup in setups}
        probes = [setup.get("metric_probes", {}).get(name) for setup in setups]
        means = [data.nash.row.get(name) for data in (first, second)]
        if first.versions != second.versions and None not in probes:
            means = []  # Rounding on another processor can change the equilibrium.
        pairs = (pair for pair in (probes, means) if pair and None not in pair)
        if len(directions) > 1 or not all(same_probe(*pair) for pair in pairs):
            return f"their metrics named {name} are different functions"
    return ""


def why_not_paired(first: ReportData, second: ReportData) -> str:
    """Return why two reports cannot be compared episode by episode, or "" if they can."""
    if cause := difference(first.setup, second.setup):
        return cause
    if cause := _opponent_mismatch(first.setup, second.setup) or _metric_mismatch(first, second):
        return cause
    same_machine = first.versions == second.versions
    # Earlier releases always used the equilibrium of the EE game as the reference.
    is_same_nash = ("outdated" in first.nash.source) == ("outdated" in second.nash.source)
    is_same_nash |= first.setup["game"]["objective"] in ("sum_ee", "fair")
    references = [(first.nash.by_seed()[0], second.nash.by_seed()[0])] if is_same_nash else []
    if "probe_scores" in first.setup:
        references.append((np.array(first.setup["probe_scores"]), np.array(second.setup["probe_scores"])))
    # Rounding on another machine easily changes the equilibrium, so up to half of the episodes may differ.
    if all(differing(*pair).mean() <= (0 if same_machine else 0.5) for pair in references):
        return ""
    return (
        "a reference policy has different scores in the two reports, so a custom function in the scenario "
        "or the simulator itself has changed"
    )


def _with_provenance(entry: Entry, original: ReportData, target: ReportData) -> Entry:
    """Return a copy of an entry that records how its `original` report differs from the `target`."""
    source = {key: value for key, value in entry.source.items() if key not in ("game", "versions")}
    notes = [*entry.row["note"].split("; "), source.get("outdated")]
    if (versions := original.versions_of(entry)) != target.versions:
        source["versions"] = dict(versions)
    settings = original.training_settings_of(entry)
    if game := {name: value for name, value in settings.items() if value != target.setup["game"][name]}:
        source["game"] = game
        notes.append("scored with " + ", ".join(f"{name}={value}" for name, value in game.items()))
    return Entry(entry.row | {"note": "; ".join(dict.fromkeys(filter(None, notes)))}, entry.results, source)


def _is_duplicate(entry: Entry, earlier: Entry, data: ReportData) -> bool:
    scores = entry.by_seed()
    others = earlier.by_seed()
    if scores.shape != others.shape or entry.source["weights_sha256"] != earlier.source["weights_sha256"]:
        return False
    same_machine = data.versions_of(entry) == data.versions_of(earlier)
    return all(same_scores(*pair, same_machine) for pair in zip(scores, others, strict=True))


def _add(entry: Entry, name: str, data: ReportData) -> None:
    """Add an entry unless it is a duplicate. If its name is taken, a number is appended."""
    for number in count(1):
        numbered = name if number == 1 else f"{name}-{number}"
        if _is_duplicate(entry, data.entries.setdefault(numbered, entry), data):
            return


def merged(reports: Sequence[tuple[str, ReportData]]) -> ReportData:
    """Merge reports. Each comes with a label that identifies it in error messages."""
    (first_label, first), *others = reports
    setup = {key: value for key, value in first.setup.items() if key != "outdated"}
    nash = min((data.nash for _, data in reports), key=lambda entry: "outdated" in entry.source)
    entries = {name: _with_provenance(entry, first, first) for name, entry in first.entries.items()}
    combined = first._replace(setup=setup, entries=entries, nash=nash)
    for label, other in others:
        if cause := why_not_paired(combined._replace(nash=first.nash), other):
            raise InputError(
                f"{label} cannot be paired with {first_label}: {cause}. "
                "Score both in the same scenario and on the same drops."
            )
        for name, entry in other.entries.items():
            _add(_with_provenance(entry, other, combined), name, combined)
        for key in ("metrics", "less_is_better"):
            if other.setup.get(key):
                setup[key] = list(dict.fromkeys([*setup.get(key, ()), *other.setup[key]]))
        if probes := other.setup.get("metric_probes"):
            setup["metric_probes"] = probes | setup.get("metric_probes", {})
    return combined
