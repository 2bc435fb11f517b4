"""One table of the leaderboard: which rows lead it, its columns and its notes."""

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
    """A standing, as it is shown. Among opponents, the score is that of the learners alone."""

    def __init__(self, standing: Standing) -> None:
        self._standing = standing
        self._report = standing.report
        self._entries = standing.report._paired().entries
        self.title = standing.table.title
        self.key = "own_score" if "agents" in self._report.setup else "score"
        rows = {name: row for name, row in self._report.policies.items() if name not in standing.aliases}
        self.rows: dict[str, Score] = dict(sorted(rows.items(), key=lambda item: -item[1][self.key]))
        self._best_of_level = {row["knows"]: name for name, row in reversed(self.rows.items())}

    def _is_in_its_task(self, name: str) -> bool:
        source = self._entries[name].source
        setup = self._standing.table.setup
        task = {"trained_on": str(setup.env_id), "trained_for": setup.rules.objective_name}
        return all(source.get(key, value) == value for key, value in task.items())

    @property
    def leading(self) -> list[str]:
        """The best of each method at each level, if made for this task, and all of the caller's own."""
        best: dict[tuple[str, str | None], str] = {}
        for name in filter(self._is_in_its_task, self.rows):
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
        found = {}
        config = self._standing.table.setup.config
        if self._standing.table.has_ceiling and CEILING in self.rows:
            found["of ceiling"] = CEILING
            # The ceiling has perfect CSI, so the best centralised policy is a fairer reference.
            if (config.csi_delay_steps or config.csi_error_db) and "global" in self._best_of_level:
                found["of best global"] = self._best_of_level["global"]
        return found

    def _badge(self, row: Score) -> str:
        """Return whether a row is qualified, with the QoS of each class that keeps it from that."""
        nash = self._report.nash
        short = [
            f"{role} QoS {percent(row[key])}"
            for key, role in _CLASSES.items()
            if None not in (row[key], nash[key]) and row[key] < nash[key] - QUALIFYING_MARGIN
        ]
        badge = cell_of(row, "qualified")
        return badge if row["qualified"] or has_no_qos(row) or not short else f"{badge}: {', '.join(short)}"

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
        text = scenario.summary if scenario else "your own id"
        if "agents" in setup:
            text = f"the scores of {setup['agents'][0]} alone, while all other UEs play {setup['opponents']}"
        return f"{text[0].upper()}{text[1:]}. {setup['episodes']:,} episodes."

    def notes(self, names: Sequence[str]) -> list[str]:
        """Return the notes of these rows. Each starts with our words, so that no name begins a line."""
        rows = {name: self.rows[name] for name in names}
        lines = [f"On {line}" for line in note_lines(rows)]
        for name, row in rows.items():
            if seeds := row.get("seed_scores"):
                lines.append(f"The seeds of {name} score {', '.join(map(number, seeds))}.")
        return lines

    @property
    def callers_notes(self) -> list[str]:
        """What the caller should know of their own rows, and of those that are missing."""
        standing = self._standing
        missing = {
            "play as another does": standing.aliases,
            "are made for another kind of cell": standing.unfit,
        }
        lines = [f"Not listed, as they {why}: {', '.join(names)}." for why, names in missing.items() if names]
        return self.notes(standing.user_policies) + lines
