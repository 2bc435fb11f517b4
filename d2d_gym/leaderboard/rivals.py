"""What to compare with: the named policies that fit a game, and the one to beat."""

from d2d_gym.catalog.registry import POLICIES
from d2d_gym.catalog.setup import ScoringSetup
from d2d_gym.game.ids import DEFAULT, SCENARIOS
from d2d_gym.game.observations import IN_TURN
from d2d_gym.game.parts import parts_of
from d2d_gym.game.settings import nearest_id
from d2d_gym.leaderboard.tables import CEILING, can_run
from d2d_gym.learned.loading import is_shipped_for
from d2d_gym.policies.policy import MismatchError
from d2d_gym.tuning import tuner

LEVELS = ("local", "neighbours", "global", "oracle")
# Among opponents a UE is scored for itself alone, so a best response is hard to beat.
_AMONG_OPPONENTS = "dinkelbach"
# Solvers for one objective, whatever the game's.
_AIMS = {"optimum": "sum_ee", "optimum-fair": "fair", "wmmse": "sum_rate"}
# They take long, and solve each step by itself.
_SHORT_SIGHTED = (CEILING, "optimum", "optimum-fair", "greedy")


def fits(name: str, setup: ScoringSetup) -> bool:
    """Whether a named policy is made for this game. Nothing is tuned to find that out."""
    scenario = setup.scenario
    rules = setup.rules
    has_other_aim = _AIMS.get(name, rules.objective) != rules.objective
    is_short_sighted = name in _SHORT_SIGHTED and any(part.has_memory for part in parts_of(scenario))
    is_other_ceiling = name == (CEILING if rules.needs_search else "search")
    if has_other_aim or is_other_ceiling or is_short_sighted or not can_run(name, setup):
        return False
    if POLICIES[name].is_trained:
        return is_shipped_for(name, scenario)
    if name in tuner.RULES:
        return tuner.fits(name, scenario)
    try:
        setup.load(name)
    except MismatchError:
        return False
    return True


def rival_of(knows: str, setup: ScoringSetup) -> str:
    """Return the rule to beat for a policy of that level. A game of one's own gets that of the nearest id."""
    if setup.learners:
        return _AMONG_OPPONENTS
    level = {moving: level for level, moving in IN_TURN.items()}.get(knows, knows)
    place = LEVELS.index(level) if level in LEVELS else 0
    own = SCENARIOS[nearest_id(setup.scenario, SCENARIOS)[0]].rivals
    usual = SCENARIOS[DEFAULT].rivals
    if level == "oracle" and fits("search", setup):
        return "search"
    return next((name for name in (own[place], *usual[place::-1]) if fits(name, setup)), usual[0])
