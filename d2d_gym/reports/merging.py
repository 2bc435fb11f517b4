"""What a report rests on, and how several become one."""

from collections.abc import Mapping, Sequence
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from d2d_gym.catalog.registry import POLICIES
from d2d_gym.game.objectives import OBJECTIVES, counts_energy
from d2d_gym.reports.pairing import TRAINING, difference, same_game, same_opponents, same_probe, same_scores
from d2d_gym.reports.rows import Score
from d2d_gym.scoring.rollout import Results
from d2d_gym.support.errors import InputError


class Entry(NamedTuple):
    """A row, the episodes behind it, and where it came from.

    Attributes:
        source: its `policy` and `weights_sha256`, each with an item per seed; whether those names `load`
            it; and any `trained_on` and `trained_for`. After a merge it also has the `game` settings and the
            `versions` of its own report, where they differ from those of the merged one.
    """

    row: Score
    results: Results
    source: dict[str, Any]

    def by_seed(self, metric: str = "score") -> np.ndarray:
        """Return a metric's values, shape (seeds, episodes)."""
        return np.array([seed.metrics[metric] for seed in self.results.seeds or [self.results]])


class ReportData(NamedTuple):
    """All that a report is made from. `entries` are in the order in which they were given."""

    setup: dict[str, Any]
    entries: dict[str, Entry]
    nash: Entry
    versions: Mapping[str, str]

    def versions_of(self, entry: Entry) -> Mapping[str, str]:
        return entry.source.get("versions", self.versions)

    def training_settings_of(self, entry: Entry) -> dict[str, Any]:
        return {name: self.setup["game"][name] for name in TRAINING} | entry.source.get("game", {})


def _other_opponents(first: Mapping[str, Any], second: Mapping[str, Any]) -> str:
    probes = [setup["opponent_probes"] for setup in (first, second) if "opponent_probes" in setup]
    if len(probes) == 2:
        return "" if same_opponents(*probes) else "the opponents act differently in the two"
    names = (member.rpartition("=")[2].lower() for member in first.get("opponents", "nash").split(" + "))
    if first.get("opponents_sha256") or all(name in POLICIES for name in names):
        return ""
    return "one of them does not record what its opponents do"


def _other_metric(first: ReportData, second: ReportData) -> str:
    """Return which of the user's metrics has one name in both reports, but not one definition, or ""."""
    setups = first.setup, second.setup
    for name in (name for name in first.setup["metrics"] if name in second.setup["metrics"]):
        directions = {name in setup.get("less_is_better", ()) for setup in setups}
        probes = [setup.get("metric_probes", {}).get(name) for setup in setups]
        means = [played.nash.row.get(name) for played in (first, second)]
        if first.versions != second.versions and None not in probes:
            means = []  # another processor can tip the equilibrium
        pairs = (pair for pair in (probes, means) if pair and None not in pair)
        if len(directions) > 1 or not all(same_probe(*pair) for pair in pairs):
            return f"their metrics named {name} are different functions"
    return ""


def why_not_paired(first: ReportData, second: ReportData) -> str:
    """Return why the episodes of two reports cannot be set side by side, or "" if they can."""
    if cause := difference(first.setup, second.setup):
        return cause
    if cause := _other_opponents(first.setup, second.setup) or _other_metric(first, second):
        return cause
    same_machine = first.versions == second.versions
    # An outdated reference may be the equilibrium of another game.
    is_same_nash = ("outdated" in first.nash.source) == ("outdated" in second.nash.source)
    is_same_nash |= counts_energy(OBJECTIVES[first.setup["game"]["objective"]].code)
    references = [(first.nash.by_seed()[0], second.nash.by_seed()[0])] if is_same_nash else []
    if "probe_scores" in first.setup:
        references.append((np.array(first.setup["probe_scores"]), np.array(second.setup["probe_scores"])))
    if all(same_game(*pair, same_machine) for pair in references):
        return ""
    return "one policy scores otherwise in the two, so a function of the cell or the simulator has changed"


def _moved(entry: Entry, home: ReportData, into: ReportData) -> Entry:
    """Return an entry that says in what its own report differed from the one that it joins."""
    source = {key: value for key, value in entry.source.items() if key not in ("game", "versions")}
    notes = [*entry.row["note"].split("; "), source.get("outdated")]
    if (versions := home.versions_of(entry)) != into.versions:
        source["versions"] = dict(versions)
    settings = home.training_settings_of(entry)
    if game := {name: value for name, value in settings.items() if value != into.setup["game"][name]}:
        source["game"] = game
        notes.append("played with " + ", ".join(f"{name}={value}" for name, value in game.items()))
    return Entry(entry.row | {"note": "; ".join(dict.fromkeys(filter(None, notes)))}, entry.results, source)


def _is_repeat(entry: Entry, earlier: Entry, played: ReportData) -> bool:
    scores = entry.by_seed()
    others = earlier.by_seed()
    if scores.shape != others.shape or entry.source["weights_sha256"] != earlier.source["weights_sha256"]:
        return False
    same_machine = played.versions_of(entry) == played.versions_of(earlier)
    return all(same_scores(*pair, same_machine) for pair in zip(scores, others, strict=True))


def _add(entry: Entry, name: str, played: ReportData) -> None:
    """Add an entry under its name, or that with a number, unless it is there already."""
    for number in count(1):
        free = name if number == 1 else f"{name}-{number}"
        if _is_repeat(entry, played.entries.setdefault(free, entry), played):
            return


def merged(reports: Sequence[tuple[str, ReportData]]) -> ReportData:
    """Return one report's worth of several, each with what a message should call it."""
    (first_called, first), *others = reports
    setup = {key: value for key, value in first.setup.items() if key != "outdated"}
    nash = min((played.nash for _, played in reports), key=lambda entry: "outdated" in entry.source)
    entries = {name: _moved(entry, first, first) for name, entry in first.entries.items()}
    whole = first._replace(setup=setup, entries=entries, nash=nash)
    for called, other in others:
        if cause := why_not_paired(whole._replace(nash=first.nash), other):
            raise InputError(f"{called} does not pair with {first_called}: {cause}. Score both in one game.")
        for name, entry in other.entries.items():
            _add(_moved(entry, other, whole), name, whole)
        for key in ("metrics", "less_is_better"):
            if other.setup.get(key):
                setup[key] = list(dict.fromkeys([*setup.get(key, ()), *other.setup[key]]))
        if probes := other.setup.get("metric_probes"):
            setup["metric_probes"] = probes | setup.get("metric_probes", {})
    return whole
