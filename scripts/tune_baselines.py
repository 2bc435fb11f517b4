"""Tune the classical rules on validation drops, and store their settings in the package.

python scripts/tune_baselines.py [--rule NAME] [--objective NAME] [--env ID] [--refine N | --polish]
"""

import argparse
import itertools
import tomllib
import zlib
from pathlib import Path
from typing import Any

from filelock import FileLock

from d2d_gym.game.ids import SCENARIOS
from d2d_gym.game.objectives import OBJECTIVES
from d2d_gym.game.rules import settings_for
from d2d_gym.game.settings import resolve
from d2d_gym.support.files import write_text
from d2d_gym.tuning import tuner
from d2d_gym.tuning.score_search import ScoreSearch

HEADER = "# Written by scripts/tune_baselines.py. docs/baselines.md explains the settings.\n"
Settings = dict[str, float]
# For the other objectives. In any other environment, a rule is tuned when it is loaded.
MAIN_IDS = ("D2DUnderlay-v0", "D2DUnderlayCrowded-v0", "D2DAdHoc-v1")
STORED_OBJECTIVES = [name for name in OBJECTIVES if name != "network_ee"]  # that one is always searched anew
OTHER_IDS = dict.fromkeys(STORED_OBJECTIVES, MAIN_IDS) | {"log_rate": ("D2DAdHoc-v1", "D2DLongRun-v0")}


def for_the_score(name: str, objective: str, env: str, refine: int, polish: bool) -> Settings:
    """Search from the usual settings, or go on from the stored ones on `refine` times the drops."""
    scenario = resolve(env, **settings_for(objective))
    episodes = max(
        4, 60_000 // (scenario.config.num_ues * scenario.config.num_channels * scenario.rules.episode_length)
    )
    search = ScoreSearch(tuner.RULES[name][0], scenario, episodes * max(refine, 1))
    generations = min(60, 8 * len(search.ranges))
    if not (refine or polish):
        return search.evolve(search.scan({}), generations, 1.0)
    stored = search.complete(read()[name][objective][env])
    # Other drops at each call, so that refining again is not the same search.
    first = 1000 + zlib.crc32(repr(stored).encode())
    judge = ScoreSearch(tuner.RULES[name][0], scenario, 20 * episodes)
    if polish:
        return judge.scale(stored, judge.ranges, (0.5, 2))
    return max(stored, search.evolve(stored, generations, 0.5 / refine**0.5, first), key=judge.score)


def read() -> dict[str, Any]:
    return tomllib.loads(tuner.STORE.read_text(encoding="utf-8"))


def as_toml(table: dict[str, Any], *keys: str) -> str:
    if isinstance(next(iter(table.values())), dict):
        return "".join(as_toml(inner, *keys, key) for key, inner in table.items())
    return f"\n[{'.'.join(keys)}]\n" + "".join(f"{key} = {value}\n" for key, value in table.items())


def store(keys: list[str], settings: Settings) -> None:
    with FileLock(Path(__file__).parents[1] / ".venv" / "tuning.lock"):  # several of these may run at once
        table = stored = read()
        for key in keys[:-1]:
            table = table.setdefault(key, {})
        table[keys[-1]] = settings
        write_text(Path(str(tuner.STORE)), HEADER + as_toml(stored))
    print("tuned", *keys, flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    choices = {
        "rule": [name for name, (_, search) in tuner.RULES.items() if search.is_stored],
        "objective": STORED_OBJECTIVES,
        "env": [*SCENARIOS],
    }
    for flag, values in choices.items():
        parser.add_argument(f"--{flag}", choices=values, nargs="+", default=values)
    parser.add_argument("--refine", type=int, default=0, metavar="N", help="go on, with N times the drops")
    parser.add_argument("--polish", action="store_true", help="halve and double each stored setting in turn")
    options = parser.parse_args()
    for objective, env, name in itertools.product(options.objective, options.env, options.rule):
        is_wanted = objective == resolve(env).rules.objective or env in OTHER_IDS[objective]
        if is_wanted and tuner.fits(name, resolve(env, **settings_for(objective))):
            store([name, objective, env], for_the_score(name, objective, env, options.refine, options.polish))
