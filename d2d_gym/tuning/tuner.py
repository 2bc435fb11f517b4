"""Tune the settings of a classical rule for a scenario.

The settings for the built-in environments come from a long search by scripts/tune_baselines.py, and are
stored. Any other scenario gets a short search that starts from the stored settings.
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
from d2d_gym.game.rules import settings_for
from d2d_gym.game.scenario import Scenario
from d2d_gym.game.settings import nearest_id
from d2d_gym.policies.policy import MismatchError, Policy
from d2d_gym.scoring.rollout import affordable, run_policy
from d2d_gym.support.snapshot import Snapshot
from d2d_gym.tuning.cross_fitting import CrossFitted
from d2d_gym.tuning.drops import tuning_drops
from d2d_gym.tuning.level_search import search_levels
from d2d_gym.tuning.score_search import search_for_score

Settings = dict[str, float]
# The settings for the built-in environments, by rule, then objective, then environment id.
STORE = importlib.resources.files("d2d_gym.baselines") / "score_settings.toml"
_MAX_CACHED = 64


class Search(NamedTuple):
    """The search method for a rule's settings.

    Attributes:
        run: returns the tuned settings, given a rule, a scenario and starting points.
        is_stored: whether `STORE` has the rule's settings for the built-in environments.
    """

    run: Callable[[Any, Scenario, Sequence[Settings]], Settings]
    is_stored: bool


_SCORE = Search(search_for_score, True)
_LEVELS = Search(lambda rule, scenario, _: search_levels(rule, scenario), False)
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
_search_cache: dict[tuple[str, str], Settings] = {}


@functools.cache
def _stored() -> dict[str, Any]:
    return tomllib.loads(STORE.read_text(encoding="utf-8"))


def _starts(name: str, scenario: Scenario) -> tuple[list[Settings], bool]:
    """Return the stored settings, nearest environment first, and whether the first needs no tuning."""
    search = RULES[name][1]
    if not search.is_stored:
        return [{"d2d_db": -20.0, "cellular_db": -20.0}], False
    rules = scenario.rules
    by_objective = _stored()[name]
    objective = rules.objective_name
    has_objective = objective in by_objective and rules.miss_price == OBJECTIVES[objective].miss_price
    by_id = by_objective.get(rules.planned_objective) or next(iter(by_objective.values()))
    # The stored settings for an objective were tuned with the game settings that the objective implies.
    implied = set(settings_for(objective))
    matching_ids = [env for env in by_id if set(nearest_id(scenario, [env])[1]) <= implied]
    env, _ = nearest_id(scenario, matching_ids or by_id)
    return list(({env: by_id[env]} | by_id).values()), has_objective and bool(
        matching_ids
    ) and scenario.gains is None


def _fingerprint(scenario: Scenario, start: Policy) -> str:
    """Return a hash of a scenario. A user's code is also identified by its results, not only its name."""
    digest = hashlib.sha256(repr(scenario.to_dict()).encode())
    if scenario.gains is not None:
        digest.update(repr(scenario.gains.shape).encode() + scenario.gains.tobytes())
    if scenario.users_code:
        drops = tuning_drops(scenario, max(2, affordable(scenario, 2**16, 100)), 0)
        for policy in (start, MaxPower(scenario)):
            for values in run_policy(policy, scenario, drops).metrics.values():
                digest.update(values.tobytes())
    return digest.hexdigest()


def _searched(name: str, scenario: Scenario, starts: Sequence[Settings], start: Policy) -> Settings:
    rule, search = RULES[name]
    key = name, _fingerprint(scenario, start)
    if key not in _search_cache:
        if len(_search_cache) == _MAX_CACHED:
            del _search_cache[next(iter(_search_cache))]
        with Snapshot([scenario.rules]):
            _search_cache[key] = search.run(rule, scenario, starts)
    return _search_cache[key]


def _default_settings(rule: Any) -> Settings:
    return {
        key: bounds.default for key, bounds in getattr(rule, "ranges", {}).items() if bounds.needs != "link"
    }


def fits(name: str, scenario: Scenario) -> bool:
    """Whether the named rule supports the scenario, without falling back to another rule."""
    rule = RULES[name][0]
    if hasattr(rule, "stand_in"):
        return rule.stand_in(scenario) is None
    try:
        rule(scenario, _default_settings(rule))
    except MismatchError:
        return False
    return True


def tuned(name: str, scenario: Scenario) -> Policy:
    """Return the named rule, with its settings tuned for the scenario."""
    rule = RULES[name][0]
    if hasattr(rule, "stand_in") and (fallback := rule.stand_in(scenario)):
        return fallback
    scenario = scenario.without_training_settings()
    starts, is_tuned = _starts(name, scenario)
    # Build the rule before any search, since it may reject the scenario.
    start = rule(scenario, _default_settings(rule) | starts[0])
    if is_tuned:
        return start

    def search(tuning_scenario: Scenario) -> Policy:
        return rule(scenario, dict(_searched(name, tuning_scenario, starts, start)))

    if not scenario.gains_are_scored:
        return search(scenario)
    assert scenario.gains is not None
    if len(scenario.gains) == 1:
        policy = search(replace(scenario, gains=None))
        policy.add_note(
            "tuned on simulated drops, since these gains have only one drop, which is used for scoring"
        )
        return policy
    first, second = np.array_split(scenario.gains, 2)
    return CrossFitted(first, search(replace(scenario, gains=second)), search(replace(scenario, gains=first)))
