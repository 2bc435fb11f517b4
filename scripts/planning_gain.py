"""Measure what a rule gains by looking past the present step. See docs/ids/index.md.

python scripts/planning_gain.py [EPISODES]
"""

import sys

import d2d_gym
from d2d_gym.reports.tables import estimate, number
from d2d_gym.scoring.intervals import mean_interval
from d2d_gym.support.markup import markdown

# An id, its best rule that decides from the present step alone, and one that knows as much and plans.
PAIRS = [
    ("D2DUnderlayHarvest-v0", "price-local", "lyapunov"),
    ("D2DLongRun-v0", "price-local", "dual-local"),
    ("D2DLongRun-v0", "greedy", "dual-wmmse"),
    ("D2DUnderlayTraffic-v1", "price-local", "lookahead"),
    ("D2DVehicles-v1", "price-local", "opportunistic"),
]

if __name__ == "__main__":
    episodes = int(sys.argv[1]) if sys.argv[1:] else 200
    table = [["id", "present step alone", "score", "plans", "score", "gain [95%]"]]
    for env, myopic, planner in PAIRS:
        report = d2d_gym.evaluate([myopic, planner], env, episodes=episodes)
        without, planned = (report.episodes[name]["score"] for name in (myopic, planner))
        gain = estimate((planned - without).mean(), mean_interval(planned - without))
        table.append([env, myopic, number(without.mean()), planner, number(planned.mean()), gain])
    print(markdown(table))
