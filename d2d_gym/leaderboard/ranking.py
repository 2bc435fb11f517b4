"""One table of the leaderboard: its leading policies, its columns and its notes."""

from collections.abc import Sequence

from d2d_gym.catalog.registry import POLICIES
from d2d_gym.game.ids import SCENARIOS
from d2d_gym.leaderboard.gathering import Standing
from d2d_gym.leaderboard.tables import CEILING
from d2d_gym.reports.labels import label_of_metric
from d2d_gym.reports.rows import Score
from d2d_gym.reports.tables import cell_of, estimate, has_no_qos, note_lines, number, percent, with_interval
from d2d_gym.scoring.qualifying import QUALIFYING_MARGIN
from d2d_gym.support import markup
from d2d_gym.support.flags import as_flags

_CLASSES = {"d2d_qos": "D2D", "cellular_qos": "cellular"}
_STEP_UNITS = {"G": 10**9, "M": 10**6, "k": 10**3}


def steps_in_words(steps: int | None) -> str:
    if steps is None:
        return "-"
    unit = next((unit for unit, size in _STEP_UNITS.items() if steps >= size), "")
    return f"{float(f'{steps / _STEP_UNITS.get(unit, 1):.3g}'):g}{unit}"


class Ranking:
    """Formats a `Standing` for display. With opponents, only the learners' score counts."""

    def __init__(self, standing: Standing) -> None:
        self._standing = standing
        self._report = standing.report
        self._entries = standing.report._paired().entries
        self.title = standing.table.title
        self.key = "own_score" if "agents" in self._report.setup else "score"
        rows = {name: row for name, row in self._report.policies.items() if name not in standing.aliases}
        self.rows: dict[str, Score] = dict(sorted(rows.items(), key=lambda item: -item[1][self.key]))
        self._best_of_level = {row["knows"]: name for name, row in reversed(self.rows.items())}

    def _is_made_for_task(self, name: str) -> bool:
        source = self._entries[name].source
        setup = self._standing.table.setup
        task = {"trained_on": str(setup.env_id), "trained_for": setup.rules.objective_name}
        return all(source.get(key, value) == value for key, value in task.items())

    @property
    def leading(self) -> list[str]:
        """The best policy of each method and information level made for this task, plus the caller's."""
        best: dict[tuple[str, str | None], str] = {}
        for name in filter(self._is_made_for_task, self.rows):
            best.setdefault((self.rows[name]["knows"], self.rows[name]["method"]), name)
        return [name for name in self.rows if name in (*best.values(), *self._standing.user_policies)]

    def _gap(self, name: str) -> str:
        best = self._best_of_level[self.rows[name]["knows"]]
        if best == name:
            return "-"
        gap = self._report.compare(name, best, self.key)
        return estimate(gap.difference, gap.difference_ci)

    @property
    def _references(self) -> dict[str, str]:
        """The reference policy of each ratio column, by the title of that column."""
        references = {}
        config = self._standing.table.setup.config
        if self._standing.table.has_ceiling and CEILING in self.rows:
            references["of ceiling"] = CEILING
            # The ceiling has perfect CSI, so the best centralised policy is a fairer reference.
            if (config.csi_delay_steps or config.csi_error_db) and "global" in self._best_of_level:
                references["of best global"] = self._best_of_level["global"]
        return references

    def _badge(self, row: Score) -> str:
        """Return the text of the `qualified` column, with the QoS of each class of UE that falls short."""
        nash = self._report.nash
        failing = [
            f"{role} QoS {percent(row[key])}"
            for key, role in _CLASSES.items()
            if None not in (row[key], nash[key]) and row[key] < nash[key] - QUALIFYING_MARGIN
        ]
        badge = cell_of(row, "qualified")
        return (
            badge if row["qualified"] or has_no_qos(row) or not failing else f"{badge}: {', '.join(failing)}"
        )

    def _command(self, name: str) -> str:
        entry = self._entries[name]
        if not entry.source["load"]:
            return "-"
        policies = entry.source["policy"]
        flags = {"name": None if policies == [name] else name}
        if not all(policy in POLICIES for policy in policies):
            flags |= {key: entry.row.get(key) or None for key in ("method", "train_steps")}
        table = self._standing.table
        return markup.Code(table.command([*policies, *as_flags(flags)], self._report.setup["episodes"]))

    def _cells(self, name: str, score_title: str, in_full: bool) -> dict[str, str]:
        row = self.rows[name]
        cells = {
            "policy": name,
            "knows": cell_of(row, "knows"),
            f"{score_title} [95%]": estimate(row[self.key], row[f"{self.key}_ci"]),
            "method": row["method"] or "not stated",
            "gap to level's best [95%]": self._gap(name),
        }
        for title, other in self._references.items():
            cells[title] = with_interval(self._report.compare(name, other, self.key).ratio, None)
        cells |= {title: cell_of(row, title) for title in ("missed", "starved")}
        cells |= {"qualified": self._badge(row), "train steps": steps_in_words(row.get("train_steps"))}
        return cells | ({"decision": cell_of(row, "decision_time_s")} if in_full else {})

    def table(self, names: Sequence[str], in_full: bool = False, with_unit: bool = False) -> markup.Table:
        title = label_of_metric(self.key, self._report._objective if with_unit else None)
        rows = [self._cells(name, title, in_full) for name in names]
        return [list(rows[0]), *(list(row.values()) for row in rows)]

    @property
    def commands(self) -> markup.Table:
        return [["policy", "command"], *([name, self._command(name)] for name in self.rows)]

    @property
    def summary(self) -> str:
        setup = self._report.setup
        scenario = SCENARIOS.get(self._standing.table.id)
        text = scenario.summary if scenario else "a custom environment"
        if "agents" in setup:
            text = f"only {setup['agents'][0]} is scored, while all other UEs run {setup['opponents']}"
        return f"{text[0].upper()}{text[1:]}. {setup['episodes']:,} episodes."

    def notes(self, names: Sequence[str]) -> list[str]:
        """Return the notes on these policies. Each has a fixed prefix, so a name never starts a line."""
        rows = {name: self.rows[name] for name in names}
        lines = [f"Note on {line}" for line in note_lines(rows)]
        for name, row in rows.items():
            if seeds := row.get("seed_scores"):
                lines.append(f"The training seeds of {name} score {', '.join(map(number, seeds))}.")
        return lines

    @property
    def callers_notes(self) -> list[str]:
        """The notes on the caller's policies, and on the policies that are not listed."""
        standing = self._standing
        missing = {
            "have the same scores as a listed policy": standing.aliases,
            "do not support this scenario": standing.unfit,
        }
        lines = [
            f"Not listed, because they {why}: {', '.join(names)}." for why, names in missing.items() if names
        ]
        return self.notes(standing.user_policies) + lines
