"""Settings for the rules that are tuned for sum EE behind the gate, found on validation drops.

Those of the ids were searched at length by scripts/tune_baselines.py. Any other cell gets a short search that
starts from the nearest id's.
"""

import functools
import importlib.resources
import math
import tomllib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from d2d_gym.baselines.local import Dinkelbach
from d2d_gym.baselines.lookahead import Lookahead
from d2d_gym.baselines.priced_response import Polite, Pricing, WithMargin
from d2d_gym.baselines.search_range import ranges_in
from d2d_gym.game.drops import Drops
from d2d_gym.game.ids import SCENARIOS
from d2d_gym.game.rules import GameSettings, without_objective
from d2d_gym.game.settings import nearest_id
from d2d_gym.policies.loading import load_policy
from d2d_gym.policies.policy import Policy
from d2d_gym.radio import draws
from d2d_gym.radio.config import CellConfig
from d2d_gym.scoring.gate import ROOM, Condition, conditions, transfer_episodes
from d2d_gym.scoring.rollout import Results, affordable, play

TUNABLE: dict[str, Any] = {
    "dinkelbach-margin": WithMargin,
    "polite": Polite,
    "pricing": Pricing,
    "lookahead": Lookahead,
}
STORE = importlib.resources.files("d2d_gym.baselines") / "settings.toml"
Settings = dict[str, float]

_MARGINS, _STRIDE = [0.0, *np.geomspace(0.01, 100, 280).round(4).tolist()], 10
_SHORT_SEARCH, _LEAST_EPISODES = 60, 16


class Trial(NamedTuple):
    settings: Settings
    vs_nash: float
    gate: dict[str, Condition]

    @property
    def excess(self) -> float:
        """How far it misses the gate; 0 if it qualifies with room to spare."""
        return sum(max(condition.excess, 0) for condition in self.gate.values())


class Tuner:
    """Tries settings of one rule on the same validation drops, and keeps every trial."""

    def __init__(
        self, name: str, config: CellConfig, rules: GameSettings, episodes: int, seed: int = 0
    ) -> None:
        self._baseline, self._config, self._rules = TUNABLE[name], config, rules
        self._drops = Drops(episodes, seed, draws.VALIDATION, regret=False)
        self._nash = self._play(load_policy("nash", config, rules))
        self._error_of = transfer_episodes(config, episodes)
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
                short = [role for role in rungs if not trial.gate[role].met]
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


@functools.lru_cache(64)
def _searched(
    name: str, config: CellConfig, rules: GameSettings, start: tuple[tuple[str, float], ...]
) -> Trial | None:
    episodes = affordable(config, rules, 2**17, 400)
    if episodes < _LEAST_EPISODES:
        return None
    tuner = Tuner(name, config, rules, episodes)
    return tuner.least_margins() if TUNABLE[name] is WithMargin else tuner.search(dict(start), _SHORT_SEARCH)


def tuned(name: str, config: CellConfig, rules: GameSettings) -> Policy:
    """Return the rule of that name, with its settings for this cell."""
    if name == "lookahead" and not rules.has_queues:
        policy = Dinkelbach(config, rules)
        policy.add_note("without traffic there is nothing to wait for, so it plays as dinkelbach")
        return policy
    rules = without_objective(rules)  # these rules serve sum EE, whatever the objective
    stored = tomllib.loads(STORE.read_text(encoding="utf-8"))[name]
    env, changed = nearest_id(config, rules, [env for env in SCENARIOS if env in stored])
    # A plan takes too long to make for a search at every load.
    searches = changed and name != "lookahead"
    found = _searched(name, config, rules, tuple(stored[env].items())) if searches else None
    policy = TUNABLE[name](config, rules, stored[env] if found is None else found.settings)
    if changed and found is None:
        policy.add_note(f"its settings are those of {env}, and are not tuned for this cell")
    return policy
