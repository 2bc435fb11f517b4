"""Tune the classical rules for each id on validation drops, and store the settings in the package.

python scripts/tune_baselines.py [ID ...]
"""

import sys
import tomllib
from pathlib import Path

from d2d_gym.game.ids import SCENARIOS
from d2d_gym.game.settings import resolve
from d2d_gym.scoring.rollout import affordable
from d2d_gym.scoring.tuning import STORE, TUNABLE, Trial, Tuner
from d2d_gym.support.files import write_text

HEADER = "# Written by scripts/tune_baselines.py. docs/baselines.md explains the settings.\n"


def tune(name: str, env: str) -> Trial:
    config, rules = resolve(env)
    many = Tuner(name, config, rules, affordable(config, rules, 2**21, 2000), seed=1)
    if name == "dinkelbach-margin":
        return many.least_margins()
    # A simplex shrinks before it arrives, so it is opened again. The last search is on more drops.
    few = Tuner(name, config, rules, affordable(config, rules, 2**18, 400))
    settings: dict[str, float] = {}
    for reach in (2.0, 1.0):
        settings = few.search(settings, 18 * len(few.ranges), reach).settings
    return many.search(settings, 10 * len(many.ranges), 0.4)


def store(name: str, env: str, settings: dict[str, float]) -> None:
    stored = tomllib.loads(STORE.read_text(encoding="utf-8"))
    stored.setdefault(name, {})[env] = settings
    tables = (
        f"\n[{rule}.{each}]\n" + "".join(f"{key} = {value}\n" for key, value in stored[rule][each].items())
        for rule in TUNABLE
        for each in SCENARIOS
        if each in stored.get(rule, {})
    )
    write_text(Path(str(STORE)), HEADER + "".join(tables))


if __name__ == "__main__":
    for env in sys.argv[1:] or SCENARIOS:
        for name in TUNABLE:
            if name != "lookahead" or resolve(env)[1].has_queues:
                best = tune(name, env)
                store(name, env, best.settings)
                print(f"{env} {name}: {best.vs_nash:.3f} of Nash, excess {best.excess:.2f}", flush=True)
