"""The tuner: it gives a classical rule its settings for a whole task.

The settings for our ids were searched at length by scripts/tune_baselines.py, and are stored. Any other task
gets a short search that starts from those.
"""

import functools
import hashlib
import importlib.resources
import tomllib
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from d2d_gym.baselines.blind import MaxPower
from d2d_gym.baselines.dual_rules import DualLocal, DualWmmse
from d2d_gym.baselines.lookahead import Lookahead
from d2d_gym.baselines.lyapunov import Lyapunov
from d2d_gym.baselines.opportunistic import Opportunistic
from d2d_gym.baselines.power_levels import Fixed, OpenLoop
from d2d_gym.baselines.price_rules import PriceLocal, PriceNeighbours
from d2d_gym.baselines.schedulers import FlashLinq, FpLinq, ItLinq
from d2d_gym.game.objectives import OBJECTIVES
from d2d_gym.game.rules import GameSettings, settings_for, users_code, without_training_settings
from d2d_gym.game.settings import nearest_id
from d2d_gym.game.task import Task
from d2d_gym.policies.policy import MismatchError, Policy
from d2d_gym.radio.config import CellConfig
from d2d_gym.scoring.rollout import affordable, play
from d2d_gym.support.snapshot import Snapshot
from d2d_gym.tuning.cross_fitting import CrossFitted
from d2d_gym.tuning.drops import tuning_drops
from d2d_gym.tuning.level_search import search_levels
from d2d_gym.tuning.score_search import search_for_score

Settings = dict[str, float]
# The settings for our ids, by rule, then objective, then id.
STORE = importlib.resources.files("d2d_gym.baselines") / "score_settings.toml"
_MOST_KEPT = 64


class Search(NamedTuple):
    """How a rule's settings are found.

    Attributes:
        run: gives the settings of a rule for a task, from some starts.
        is_stored: whether `STORE` has the rule's settings for our ids.
    """

    run: Callable[[Any, Task, Sequence[Settings]], Settings]
    is_stored: bool


_SCORE = Search(search_for_score, True)
_LEVELS = Search(lambda rule, task, _: search_levels(rule, task), False)
RULES: dict[str, tuple[Any, Search]] = {
    "fixed": (Fixed, _LEVELS),
    "open-loop": (OpenLoop, _LEVELS),
    "lookahead": (Lookahead, _SCORE),
    "price-local": (PriceLocal, _SCORE),
    "price-neighbours": (PriceNeighbours, _SCORE),
    "lyapunov": (Lyapunov, _SCORE),
    "dual-local": (DualLocal, _SCORE),
    "dual-wmmse": (DualWmmse, _SCORE),
    "opportunistic": (Opportunistic, _SCORE),
    "flashlinq": (FlashLinq, _SCORE),
    "itlinq": (ItLinq, _SCORE),
    "fplinq": (FpLinq, _SCORE),
}
_found: dict[tuple[str, str], Settings] = {}


@functools.cache
def _stored() -> dict[str, Any]:
    return tomllib.loads(STORE.read_text(encoding="utf-8"))


def _starts(name: str, task: Task) -> tuple[list[Settings], bool]:
    """Return the stored settings, the nearest id's first, and whether that id's game is the task's."""
    search = RULES[name][1]
    if not search.is_stored:
        return [{"d2d_db": -20.0, "cellular_db": -20.0}], False
    rules = task.rules
    by_objective = _stored()[name]
    has_aim = rules.objective in by_objective and rules.miss_price == OBJECTIVES[rules.objective].miss_price
    by_id = by_objective.get(rules.objective) or next(iter(by_objective.values()))
    # An id's settings for an objective are tuned with all that the objective needs.
    implied = set(settings_for(rules.objective))
    same = [env for env in by_id if set(nearest_id(task.config, rules, [env])[1]) <= implied]
    env, _ = nearest_id(task.config, rules, same or by_id)
    return list(({env: by_id[env]} | by_id).values()), has_aim and bool(same) and task.gains is None


def _fingerprint(task: Task, start: Policy) -> str:
    """Return a digest of a task. A user's code counts by what it does, since its name may stay the same."""
    config = task.config
    rules = task.rules
    digest = hashlib.sha256(repr((config.to_dict(), rules.to_dict())).encode())
    if task.gains is not None:
        digest.update(repr(task.gains.shape).encode() + task.gains.tobytes())
    if users_code(config, rules):
        drops = tuning_drops(task, max(2, affordable(config, rules, 2**16, 100)), 0)
        for policy in (start, MaxPower(config, rules)):
            for values in play(policy, config, rules, drops).metrics.values():
                digest.update(values.tobytes())
    return digest.hexdigest()


def _searched(name: str, task: Task, starts: Sequence[Settings], start: Policy) -> Settings:
    rule, search = RULES[name]
    key = name, _fingerprint(task, start)
    if key not in _found:
        if len(_found) == _MOST_KEPT:
            del _found[next(iter(_found))]
        with Snapshot([task.rules]):
            _found[key] = search.run(rule, task, starts)
    return _found[key]


def _usual_settings(rule: Any) -> Settings:
    return {key: bounds.usual for key, bounds in getattr(rule, "ranges", {}).items()}


def fits(name: str, config: CellConfig, rules: GameSettings) -> bool:
    """Whether the rule of that name plays this game itself, and not through another that stands in."""
    rule = RULES[name][0]
    if hasattr(rule, "stand_in"):
        return rule.stand_in(config, rules) is None
    try:
        rule(config, rules, _usual_settings(rule))
    except MismatchError:
        return False
    return True


def tuned(name: str, task: Task) -> Policy:
    """Return the rule of that name, with its settings for the task."""
    rule = RULES[name][0]
    if hasattr(rule, "stand_in") and (other := rule.stand_in(task.config, task.rules)):
        return other
    task = replace(task, rules=without_training_settings(task.rules))
    starts, is_ours = _starts(name, task)
    # It is made before any search, as it may refuse the task.
    start = rule(task.config, task.rules, _usual_settings(rule) | starts[0])
    if is_ours:
        return start

    def search(own: Task) -> Policy:
        return rule(task.config, task.rules, dict(_searched(name, own, starts, start)))

    if not task.gains_are_scored:
        return search(task)
    assert task.gains is not None
    if len(task.gains) == 1:
        policy = search(replace(task, gains=None))
        policy.add_note("it was tuned on drawn drops, since the only drop of these gains is scored")
        return policy
    first, second = np.array_split(task.gains, 2)
    return CrossFitted(first, search(replace(task, gains=second)), search(replace(task, gains=first)))
