"""Score the named policies for the leaderboard, and write a result file for each into docs/results.

python scripts/results.py [--again] [TABLE...]

A TABLE is a folder's name, such as D2DUnderlay-v0 or D2DUnderlay-v0-fair. All take about a core-hour.
A file that exists is kept, unless --again is given.
"""

import argparse
from pathlib import Path

import d2d_gym
from d2d_gym.leaderboard.rivals import fits
from d2d_gym.leaderboard.tables import TABLES, Table

RESULTS = Path(__file__).parents[1] / "docs/results"


def write_results(table: Table, again: bool) -> None:
    """Write a file for each policy that suits the task, unless it acts exactly like an earlier one."""
    kept = []
    for name in (name for name in table.named_policies if fits(name, table.setup)):
        path = RESULTS / table.folder / f"{name}.json"
        if path.exists() and not again:
            kept.append(d2d_gym.load_report(path).episodes[name]["score"])
            continue
        report = d2d_gym.evaluate(name, table.env, episodes=table.published_episodes, **table.settings)
        scores = report.episodes[name]["score"]
        if not table.is_alias(name, scores, kept):
            kept.append(scores)
            report.to_json(path)
            print(f"{table.folder}: {name} {scores.mean():.6g}", flush=True)


if __name__ == "__main__":
    by_folder = {table.folder: table for table in TABLES}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE")
    parser.add_argument("--again", action="store_true")
    options = parser.parse_args()
    for folder in options.tables or by_folder:
        write_results(by_folder[folder], options.again)
