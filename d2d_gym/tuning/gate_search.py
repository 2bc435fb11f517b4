"""The search for the highest sum EE among settings that pass the gate."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from d2d_gym.baselines.priced_response import WithMargin
from d2d_gym.baselines.search_range import ranges_in
from d2d_gym.game.task import Task
from d2d_gym.policies.loading import load_policy
from d2d_gym.policies.policy import Policy
from d2d_gym.scoring.gate import ROOM, Condition, conditions, transfer_episodes
from d2d_gym.scoring.rollout import Results, affordable, play
from d2d_gym.tuning.drops import tuning_drops

Settings = dict[str, float]

_MARGINS = [0.0, *np.geomspace(0.01, 100, 280).round(4).tolist()]
_STRIDE = 10
_SHORT_SEARCH = 60
_LEAST_EPISODES = 16


class Trial(NamedTuple):
    settings: Settings
    vs_nash: float
    gate: dict[str, Condition]

    @property
    def excess(self) -> float:
        """How far it misses the gate; 0 if it qualifies with room to spare."""
        return sum(max(condition.excess, 0) for condition in self.gate.values())


class GateSearch:
    """Tries settings of one rule on the same drops, and keeps every trial."""

    def __init__(self, rule: Any, task: Task, episodes: int, seed: int = 0) -> None:
        self._baseline = rule
        self._config = config = task.config
        self._rules = rules = task.rules
        self._drops = tuning_drops(task, episodes, seed)
        self._nash = self._play(load_policy("nash", config, rules))
        self._error_of = transfer_episodes(config, self._drops.count)
        self.ranges = ranges_in(self._baseline.ranges, config, rules)
        self.trials: list[Trial] = []

    def _play(self, policy: Policy) -> Results:
        return play(policy, self._config, self._rules, self._drops)

    def attempt(self, settings: Settings) -> Trial:
        played = self._play(self._baseline(self._config, self._rules, settings))
        ratio = played.mean("sum_ee") / (self._nash.mean("sum_ee") or 1.0)
        self.trials.append(Trial(settings, ratio, conditions(played, self._nash, ROOM, self._error_of)))
        return self.trials[-1]

    @property
    def best(self) -> Trial:
        """The trial of highest sum EE that qualifies, or else the one that comes nearest to qualifying."""
        return min(self.trials, key=lambda trial: (trial.excess, -trial.vs_nash))

    def least_margins(self) -> Trial:
        """Raise the margin of each role that misses the gate until none does: in strides, then finely."""
        rungs = {key.removesuffix("_margin"): 0 for key in self.ranges}
        for stride in (_STRIDE, 1):
            while True:
                trial = self.attempt({f"{role}_margin": _MARGINS[rung] for role, rung in rungs.items()})
                short = [role for role in rungs if role in trial.gate and not trial.gate[role].met]
                if not short:
                    break
                rungs |= {role: rungs[role] + stride for role in short}
                if max(rungs.values()) >= len(_MARGINS):
                    return self.best
            rungs = {role: max(rung - _STRIDE + 1, 0) for role, rung in rungs.items()}
        return trial

    def search(self, start: Mapping[str, float], trials: int, reach: float = 1.0) -> Trial:
        """Run Nelder-Mead from `start`, with first steps of about `reach` in the log of each setting."""
        from scipy.optimize import minimize

        low, high = np.log([(bounds.low, bounds.high) for bounds in self.ranges.values()]).T
        first = np.log([start.get(key, bounds.usual) for key, bounds in self.ranges.items()]).clip(low, high)
        strides = reach * np.minimum((high - low) / 6, 1) * np.where(high - first > first - low, 1, -1)

        def loss(point: np.ndarray) -> float:
            rounded = (float(f"{x:.3g}") for x in np.exp(point))
            trial = self.attempt(dict(zip(self.ranges, rounded, strict=True)))
            return math.log1p(trial.excess) - math.log(trial.vs_nash + 1e-9)

        simplex = np.vstack([first, first + np.diag(strides)])
        options = {"maxfev": trials, "adaptive": True, "initial_simplex": simplex, "xatol": 0.01}
        minimize(loss, first, method="Nelder-Mead", bounds=np.stack([low, high], 1), options=options)
        return self.best


def search_behind_gate(rule: Any, task: Task, starts: Sequence[Settings]) -> Settings | None:
    """Return the result of a short search from the first of `starts`, or None if the cell is too large."""
    episodes = affordable(task.config, task.rules, 2**17, 400)
    if episodes < _LEAST_EPISODES:
        return None
    search = GateSearch(rule, task, episodes)
    if rule is WithMargin:
        return search.least_margins().settings
    start = starts[0]
    if task.gains is not None:  # the id says little about a caller's gains
        usual = {key: bounds.usual for key, bounds in search.ranges.items()}
        for each in starts:
            search.attempt({key: each.get(key, value) for key, value in usual.items()})
        start = search.best.settings
    return search.search(start, _SHORT_SEARCH).settings
