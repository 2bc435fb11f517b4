"""The rows of the leaderboard's tables: read from result files, or played."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from d2d_gym.catalog.registry import POLICIES
from d2d_gym.catalog.setup import named
from d2d_gym.game.drops import Drops
from d2d_gym.game.ids import DEFAULT
from d2d_gym.game.objectives import OBJECTIVES
from d2d_gym.leaderboard.tables import ENVS, TABLES, Table
from d2d_gym.policies.policy import MismatchError, Policy
from d2d_gym.reports.describing import describe_game
from d2d_gym.reports.evaluation import MAX_EPISODES, held_out, score
from d2d_gym.reports.loading import load_report
from d2d_gym.reports.pairing import difference
from d2d_gym.reports.report import Report, merge_named
from d2d_gym.scoring.rollout import DEFAULT_EPISODES
from d2d_gym.support.errors import InputError, check_int

_RESULTS = Path("docs/results")


@dataclass(frozen=True)
class Standing:
    """One table's scores.

    Attributes:
        user_policies: the names of the caller's policies.
        unfit: the policies that are made for another kind of cell.
        aliases: the named policies that play as an earlier one does.
    """

    table: Table
    report: Report
    user_policies: Sequence[str] = ()
    unfit: Sequence[str] = ()
    aliases: Sequence[str] = ()


def published_results() -> Path | None:
    """Return the folder of result files of the checkout that we are in, or were installed from."""
    folders = _RESULTS, Path(__file__).parents[2] / _RESULTS
    return next((folder for folder in folders if (folder / DEFAULT).is_dir()), None)


def result_files(folder: Path) -> list[Path]:
    return sorted(path for path in folder.glob("*") if path.suffix.lower() == ".json" and path.name[0] != ".")


def all_tables(results: Path | None) -> list[Table]:
    """Return our tables, and any other that has a folder. A folder that stands for no table is refused."""
    tables = {table.folder: table for table in TABLES}
    possible = {f"{env}-{objective}": Table(env, objective) for env in ENVS for objective in OBJECTIVES}
    for folder in sorted(results.iterdir()) if results else ():
        if folder.name in tables or not result_files(folder):
            continue
        if folder.name not in possible or possible[folder.name].folder != folder.name:
            raise InputError(
                f"{folder} stands for no table. Name it after an id, as {DEFAULT}, or after an id and "
                f"another objective than its own, as {DEFAULT}-fair."
            )
        tables[folder.name] = possible[folder.name]
    return list(tables.values())


def check_game(report: Report, called: str, table: Table, episodes: int) -> None:
    """Refuse a report that was not played on so many of a table's scoring drops."""
    if cause := difference(describe_game(table.setup, episodes, 0), report._paired(called).setup):
        command = table.command(["POLICY"], episodes)
        raise InputError(f"{called} is no result on {table.title}: {cause}. Score it with `{command}`.")


def read_results(table: Table, files: Sequence[Path]) -> Report:
    """Return the rows of a table's files as one report."""
    reports = [(str(path), load_report(path)) for path in files]
    homes: dict[str, str] = {}
    for called, report in reports:
        check_game(report, called, table, table.published_episodes)
        for name in report.policies:
            if homes.setdefault(name, called) != called:
                raise InputError(f"{homes[name]} and {called} both have a row {name}; change one's --name.")
    return merge_named(reports)


class _Candidates:
    """One table's result files and policies. They are loaded first, so that errors show before scoring."""

    def __init__(
        self, table: Table, user_sources: Mapping[str, Any], files: Sequence[Path], must_fit: bool
    ) -> None:
        self._table = table
        self._stored = read_results(table, files) if files else None
        self._sources = {**user_sources, **{name: name for name in ([] if files else table.named_policies)}}
        self._asked_for = list(user_sources)
        self._policies: dict[str, list[Policy]] = {}
        for name, source in self._sources.items():
            try:
                self._policies[name] = [table.setup.load(source)]
            except MismatchError:
                if must_fit and name in user_sources:
                    raise

    def _play(self, episodes: int, progress: bool) -> Report:
        setup = self._table.setup
        drops = Drops(episodes, 0, regret=False)
        if (recording := held_out(setup, None)) is not None:
            recording = replace(recording, episodes=recording.episodes[:episodes])
            drops = replace(drops, count=len(recording.episodes), recording=recording.episodes)
        given = {name: [source] for name, source in self._sources.items()}
        return Report._of(score(self._policies, given, setup, drops, recording, progress=progress))

    def _aliases(self, report: Report) -> list[str]:
        kept: dict[str, np.ndarray] = {}
        listed = [name for name in POLICIES if name in report.policies and name not in self._asked_for]
        for name in listed:
            if not self._table.is_alias(name, scores := report.episodes[name]["score"], kept.values()):
                kept[name] = scores
        return [name for name in listed if name not in kept]

    def standing(self, episodes: int, progress: bool) -> Standing:
        table = self._table
        unfit = [name for name in self._sources if name not in self._policies]
        loaded = [name for name in self._asked_for if name in self._policies]
        if (stored := self._stored) is None:
            report = self._play(table.affordable(episodes), progress)
            return Standing(table, report, loaded, unfit, self._aliases(report))
        if not loaded:
            return Standing(table, stored, loaded, unfit)
        report = stored.merge(self._play(table.published_episodes, progress))
        # A name that a file has taken gets a number, unless the two rows are the same.
        names = [name for name in report.policies if name in loaded or name not in stored.policies]
        return Standing(table, report, names, unfit)


def gather(
    tables: Sequence[Table], policies: Sequence[Any], episodes: int, results: Path | None, progress: bool
) -> list[Standing]:
    """Return each table's rows. The caller's `policies` must fit a lone id, and else play where they fit.

    A table without files, or of another number of episodes, has all named policies played anew.
    """
    check_int("episodes", episodes, 2, MAX_EPISODES // 10)
    distinct = {table.title: table for table in tables}.values()
    must_fit = len({table.id for table in distinct}) == 1
    candidates = []
    for table in distinct:
        files = result_files(results / table.folder) if results and episodes == DEFAULT_EPISODES else []
        candidates.append(_Candidates(table, named(list(policies)), files, must_fit))
    return [each.standing(episodes, progress) for each in candidates]
