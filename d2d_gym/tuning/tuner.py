"""The tuner: it gives a classical rule its settings for a whole task.

The settings for our ids were searched at length by scripts/tune_baselines.py, and are stored. Any other task
gets a short search that starts from those.
"""

import functools
import hashlib
import importlib.resources
import tomllib
from collections import ChainMap
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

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
        run: gives the settings of a rule for a task, from some starts, or None if that takes too long.
        is_stored: whether `STORE` has the rule's settings for our ids.
    """

    run: Callable[[Any, Task, Sequence[Settings]], Settings | None]
    is_stored: bool


_SCORE = Search(search_for_score, True)
# A plan takes too long to make for a search at every load.
_STORED_ONLY = Search(lambda *_: None, True)
_LEVELS = Search(lambda rule, task, _: search_levels(rule, task), False)
RULES: dict[str, tuple[Any, Search]] = {
    "fixed": (Fixed, _LEVELS),
    "open-loop": (OpenLoop, _LEVELS),
    "lookahead": (Lookahead, _STORED_ONLY),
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
_found: dict[tuple[str, str], Settings | None] = {}


@functools.cache
def _stored() -> dict[str, Any]:
    return tomllib.loads(STORE.read_text(encoding="utf-8"))


def _starts(name: str, task: Task) -> tuple[dict[str, Settings], bool]:
    """Return the stored settings by id, the nearest first, and whether that id's game is the task's."""
    search = RULES[name][1]
    if not search.is_stored:
        return {"": {"d2d_db": -20.0, "cellular_db": -20.0}}, False
    rules = task.rules
    by_objective = _stored()[name]
    if search is _STORED_ONLY:  # without a search, the nearest id of any objective is the best guess
        by_objective = {rules.objective: dict(ChainMap(*reversed(by_objective.values())))}
    has_aim = rules.objective in by_objective and rules.miss_price == OBJECTIVES[rules.objective].miss_price
    by_id = by_objective.get(rules.objective) or next(iter(by_objective.values()))
    # An id's settings for an objective are tuned with all that the objective needs.
    implied = set(settings_for(rules.objective))
    same = [env for env in by_id if set(nearest_id(task.config, rules, [env])[1]) <= implied]
    env, _ = nearest_id(task.config, rules, same or by_id)
    return {env: by_id[env]} | by_id, has_aim and bool(same) and task.gains is None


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


def _searched(name: str, task: Task, starts: Sequence[Settings], start: Policy) -> Settings | None:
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
    env, settings = next(iter(starts.items()))
    settings = _usual_settings(rule) | settings
    policy = rule(task.config, task.rules, dict(settings))  # before any search, as it may refuse
    if is_ours:
        return policy
    if (found := _searched(name, task, list(starts.values()), policy)) is None:
        policy.add_note(f"its settings are those of {env}, and are not tuned for this cell")
        return policy
    policy = rule(task.config, task.rules, dict(found))
    if task.gains_are_scored:
        policy.add_note("it was tuned on the scored drops, as these gains have no training part")
    return policy
