"""Collect the rows of the leaderboard's tables, by reading result files or by running policies."""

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
    """The scores in one table of the leaderboard.

    Attributes:
        user_policies: the names of the caller's policies.
        unfit: the policies that do not support the table's scenario.
        aliases: the built-in policies that have the same episode scores as an earlier one.
    """

    table: Table
    report: Report
    user_policies: Sequence[str] = ()
    unfit: Sequence[str] = ()
    aliases: Sequence[str] = ()


def published_results() -> Path | None:
    """Return the folder of result files in the working directory, or else in the package's checkout."""
    folders = _RESULTS, Path(__file__).parents[2] / _RESULTS
    return next((folder for folder in folders if (folder / DEFAULT).is_dir()), None)


def result_files(folder: Path) -> list[Path]:
    return sorted(path for path in folder.glob("*") if path.suffix.lower() == ".json" and path.name[0] != ".")


def all_tables(results: Path | None) -> list[Table]:
    """Return the standard tables, and any other that has a folder of results. Reject unknown folders."""
    tables = {table.folder: table for table in TABLES}
    possible = {f"{env}-{objective}": Table(env, objective) for env in ENVS for objective in OBJECTIVES}
    for folder in sorted(results.iterdir()) if results else ():
        if folder.name in tables or not result_files(folder):
            continue
        if folder.name not in possible or possible[folder.name].folder != folder.name:
            raise InputError(
                f"The folder {folder} does not match a leaderboard table. Name it after an environment id, "
                f"such as {DEFAULT}, or add an objective other than the default, as in {DEFAULT}-fair."
            )
        tables[folder.name] = possible[folder.name]
    return list(tables.values())


def check_game(report: Report, label: str, table: Table, episodes: int) -> None:
    """Check that a report was scored in the table's scenario, on that many scoring drops of seed 0."""
    if cause := difference(describe_game(table.setup, episodes, 0), report._paired(label).setup):
        command = table.command(["POLICY"], episodes)
        raise InputError(
            f"{label} is not a valid result for {table.title}: {cause}. Score the policy with `{command}`."
        )


def read_results(table: Table, files: Sequence[Path]) -> Report:
    """Return the rows of a table's files as one report."""
    reports = [(str(path), load_report(path)) for path in files]
    file_of_policy: dict[str, str] = {}
    for label, report in reports:
        check_game(report, label, table, table.published_episodes)
        for name in report.policies:
            if file_of_policy.setdefault(name, label) != label:
                raise InputError(
                    f"{file_of_policy[name]} and {label} both contain a policy named {name}. "
                    "Score one of them again with a different --name."
                )
    return merge_named(reports)


class _Candidates:
    """One table's result files and policies. They are loaded first, to raise any error before scoring."""

    def __init__(
        self, table: Table, user_sources: Mapping[str, Any], files: Sequence[Path], must_fit: bool
    ) -> None:
        self._table = table
        self._stored = read_results(table, files) if files else None
        self._sources = {**user_sources, **{name: name for name in ([] if files else table.named_policies)}}
        self._user_names = list(user_sources)
        self._policies: dict[str, list[Policy]] = {}
        for name, source in self._sources.items():
            try:
                self._policies[name] = [table.setup.load(source)]
            except MismatchError:
                if must_fit and name in user_sources:
                    raise

    def _run_policies(self, episodes: int, progress: bool) -> Report:
        setup = self._table.setup
        drops = Drops(episodes, 0, regret=False)
        if (recording := held_out(setup, None)) is not None:
            recording = replace(recording, episodes=recording.episodes[:episodes])
            drops = replace(drops, count=len(recording.episodes), recording=recording.episodes)
        given = {name: [source] for name, source in self._sources.items()}
        return Report._of(score(self._policies, given, setup, drops, recording, progress=progress))

    def _aliases(self, report: Report) -> list[str]:
        kept: dict[str, np.ndarray] = {}
        listed = [name for name in POLICIES if name in report.policies and name not in self._user_names]
        for name in listed:
            if not self._table.is_alias(name, scores := report.episodes[name]["score"], kept.values()):
                kept[name] = scores
        return [name for name in listed if name not in kept]

    def standing(self, episodes: int, progress: bool) -> Standing:
        table = self._table
        unfit = [name for name in self._sources if name not in self._policies]
        loaded = [name for name in self._user_names if name in self._policies]
        if (stored := self._stored) is None:
            report = self._run_policies(table.affordable(episodes), progress)
            return Standing(table, report, loaded, unfit, self._aliases(report))
        if not loaded:
            return Standing(table, stored, loaded, unfit)
        report = stored.merge(self._run_policies(table.published_episodes, progress))
        # If a result file already uses a name, the merge appends a number, unless the rows are identical.
        names = [name for name in report.policies if name in loaded or name not in stored.policies]
        return Standing(table, report, names, unfit)


def gather(
    tables: Sequence[Table], policies: Sequence[Any], episodes: int, results: Path | None, progress: bool
) -> list[Standing]:
    """Return the rows of each table.

    If all tables belong to one environment, the caller's `policies` must support it. Otherwise each policy
    runs in the environments that it supports. All built-in policies are scored again if a table has no
    result files, or if `episodes` is not the default.
    """
    check_int("episodes", episodes, 2, MAX_EPISODES // 10)
    distinct = {table.title: table for table in tables}.values()
    must_fit = len({table.id for table in distinct}) == 1
    candidates = []
    for table in distinct:
        files = result_files(results / table.folder) if results and episodes == DEFAULT_EPISODES else []
        candidates.append(_Candidates(table, named(list(policies)), files, must_fit))
    return [each.standing(episodes, progress) for each in candidates]
