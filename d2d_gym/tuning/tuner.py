"""The tuner: it gives a classical rule its settings for a whole scenario.

The settings for our ids were searched at length by scripts/tune_baselines.py, and are stored. Any other
scenario gets a short search that starts from those.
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
# The settings for our ids, by rule, then objective, then id.
STORE = importlib.resources.files("d2d_gym.baselines") / "score_settings.toml"
_MOST_KEPT = 64


class Search(NamedTuple):
    """How a rule's settings are found.

    Attributes:
        run: gives the settings of a rule for a scenario, from some starts.
        is_stored: whether `STORE` has the rule's settings for our ids.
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
_found: dict[tuple[str, str], Settings] = {}


@functools.cache
def _stored() -> dict[str, Any]:
    return tomllib.loads(STORE.read_text(encoding="utf-8"))


def _starts(name: str, scenario: Scenario) -> tuple[list[Settings], bool]:
    """Return the stored settings, the nearest id's first, and whether that id's game is the scenario's."""
    search = RULES[name][1]
    if not search.is_stored:
        return [{"d2d_db": -20.0, "cellular_db": -20.0}], False
    rules = scenario.rules
    by_objective = _stored()[name]
    objective = rules.objective_name
    has_aim = objective in by_objective and rules.miss_price == OBJECTIVES[objective].miss_price
    by_id = by_objective.get(rules.planned_objective) or next(iter(by_objective.values()))
    # An id's settings for an objective are tuned with all that the objective needs.
    implied = set(settings_for(objective))
    same = [env for env in by_id if set(nearest_id(scenario, [env])[1]) <= implied]
    env, _ = nearest_id(scenario, same or by_id)
    return list(({env: by_id[env]} | by_id).values()), has_aim and bool(same) and scenario.gains is None


def _fingerprint(scenario: Scenario, start: Policy) -> str:
    """Return a digest of a scenario. A user's code counts by what it does, and not by its name."""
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
    if key not in _found:
        if len(_found) == _MOST_KEPT:
            del _found[next(iter(_found))]
        with Snapshot([scenario.rules]):
            _found[key] = search.run(rule, scenario, starts)
    return _found[key]


def _usual_settings(rule: Any) -> Settings:
    return {
        key: bounds.usual for key, bounds in getattr(rule, "ranges", {}).items() if bounds.needs != "link"
    }


def fits(name: str, scenario: Scenario) -> bool:
    """Whether the rule of that name plays this game itself, and not through another that stands in."""
    rule = RULES[name][0]
    if hasattr(rule, "stand_in"):
        return rule.stand_in(scenario) is None
    try:
        rule(scenario, _usual_settings(rule))
    except MismatchError:
        return False
    return True


def tuned(name: str, scenario: Scenario) -> Policy:
    """Return the rule of that name, with its settings for the scenario."""
    rule = RULES[name][0]
    if hasattr(rule, "stand_in") and (other := rule.stand_in(scenario)):
        return other
    scenario = scenario.without_training_settings()
    starts, is_ours = _starts(name, scenario)
    # It is made before any search, as it may refuse the scenario.
    start = rule(scenario, _usual_settings(rule) | starts[0])
    if is_ours:
        return start

    def search(own: Scenario) -> Policy:
        return rule(scenario, dict(_searched(name, own, starts, start)))

    if not scenario.gains_are_scored:
        return search(scenario)
    assert scenario.gains is not None
    if len(scenario.gains) == 1:
        policy = search(replace(scenario, gains=None))
        policy.add_note("it was tuned on drawn drops, since the only drop of these gains is scored")
        return policy
    first, second = np.array_split(scenario.gains, 2)
    return CrossFitted(first, search(replace(scenario, gains=second)), search(replace(scenario, gains=first)))
