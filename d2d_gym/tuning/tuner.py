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

from d2d_gym.baselines.blind import MaxPower
from d2d_gym.baselines.dual_rules import DualLocal, DualWmmse
from d2d_gym.baselines.lookahead import Lookahead
from d2d_gym.baselines.lyapunov import Lyapunov
from d2d_gym.baselines.opportunistic import Opportunistic
from d2d_gym.baselines.power_levels import Fixed, OpenLoop
from d2d_gym.baselines.price_rules import PriceLocal, PriceNeighbours
from d2d_gym.baselines.priced_response import Polite, Pricing, WithMargin
from d2d_gym.baselines.schedulers import FlashLinq, FpLinq, ItLinq
from d2d_gym.game.ids import SCENARIOS
from d2d_gym.game.objectives import OBJECTIVES
from d2d_gym.game.rules import (
    GameSettings,
    settings_for,
    users_code,
    without_objective,
    without_training_settings,
)
from d2d_gym.game.settings import nearest_id
from d2d_gym.game.task import Task
from d2d_gym.policies.policy import MismatchError, Policy
from d2d_gym.radio.config import CellConfig
from d2d_gym.scoring.rollout import affordable, play
from d2d_gym.support.snapshot import Snapshot
from d2d_gym.tuning.drops import tuning_drops
from d2d_gym.tuning.gate_search import search_behind_gate
from d2d_gym.tuning.level_search import search_levels
from d2d_gym.tuning.score_search import search_for_score

Settings = dict[str, float]
_MOST_KEPT = 64


class Aim(NamedTuple):
    """What a rule is tuned for.

    Attributes:
        rules_for: takes out of a game's rules what does not bear on the aim.
        search: gives the settings of a rule for a task, from some starts, or None if that takes too long.
        store: the file of `baselines` with the settings for our ids, by rule, then any objective, then id.
    """

    rules_for: Callable[[GameSettings], GameSettings]
    search: Callable[[Any, Task, Sequence[Settings]], Settings | None]
    store: str | None


SCORE = Aim(without_training_settings, search_for_score, "score_settings.toml")
SUM_EE_BEHIND_GATE = Aim(without_objective, search_behind_gate, "settings.toml")
# A plan takes too long to make for a search at every load.
_STORED_ONLY = SUM_EE_BEHIND_GATE._replace(search=lambda *_: None)
_LEVELS = Aim(without_training_settings, lambda rule, task, _: search_levels(rule, task), None)
RULES: dict[str, tuple[Any, Aim]] = {
    "fixed": (Fixed, _LEVELS),
    "open-loop": (OpenLoop, _LEVELS),
    "dinkelbach-margin": (WithMargin, SUM_EE_BEHIND_GATE),
    "polite": (Polite, SUM_EE_BEHIND_GATE),
    "pricing": (Pricing, SUM_EE_BEHIND_GATE),
    "lookahead": (Lookahead, _STORED_ONLY),
    "price-local": (PriceLocal, SCORE),
    "price-neighbours": (PriceNeighbours, SCORE),
    "lyapunov": (Lyapunov, SCORE),
    "dual-local": (DualLocal, SCORE),
    "dual-wmmse": (DualWmmse, SCORE),
    "opportunistic": (Opportunistic, SCORE),
    "flashlinq": (FlashLinq, SCORE),
    "itlinq": (ItLinq, SCORE),
    "fplinq": (FpLinq, SCORE),
}
_found: dict[tuple[str, str], Settings | None] = {}


def store_of(aim: Aim) -> Any:
    return importlib.resources.files("d2d_gym.baselines") / str(aim.store)


@functools.cache
def _stored(aim: Aim) -> dict[str, Any]:
    return tomllib.loads(store_of(aim).read_text(encoding="utf-8"))


def _starts(name: str, aim: Aim, task: Task) -> tuple[dict[str, Settings], bool]:
    """Return the stored settings by id, the nearest first, and whether that id's game is the task's."""
    if aim.store is None:
        return {"": {"d2d_db": -20.0, "cellular_db": -20.0}}, False
    rules = task.rules
    by_id = _stored(aim)[name]
    has_aim = rules.miss_price == OBJECTIVES[rules.objective].miss_price
    if aim is SCORE:
        has_aim &= rules.objective in by_id
        by_id = by_id.get(rules.objective) or next(iter(by_id.values()))
    else:
        by_id = {env: by_id[env] for env in SCENARIOS if env in by_id}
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
    rule, aim = RULES[name]
    key = name, _fingerprint(task, start)
    if key not in _found:
        if len(_found) == _MOST_KEPT:
            del _found[next(iter(_found))]
        with Snapshot(users_code(task.config, task.rules).values()):
            _found[key] = aim.search(rule, task, starts)
    return _found[key]


def fits(name: str, config: CellConfig, rules: GameSettings) -> bool:
    """Whether the rule of that name plays this game itself, and not through another that stands in."""
    rule = RULES[name][0]
    if hasattr(rule, "stand_in"):
        return rule.stand_in(config, rules) is None
    try:
        rule(config, rules, {key: own.usual for key, own in getattr(rule, "ranges", {}).items()})
    except MismatchError:
        return False
    return True


def tuned(name: str, task: Task) -> Policy:
    """Return the rule of that name, with its settings for the task."""
    rule, aim = RULES[name]
    if hasattr(rule, "stand_in") and (other := rule.stand_in(task.config, task.rules)):
        return other
    task = replace(task, rules=aim.rules_for(task.rules))
    starts, is_ours = _starts(name, aim, task)
    env, settings = next(iter(starts.items()))
    if aim is SCORE:
        settings = {key: own.usual for key, own in rule.ranges.items()} | settings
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
