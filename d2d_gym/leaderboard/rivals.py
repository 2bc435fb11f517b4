"""Choose baselines to compare with: the built-in policies that support a scenario, and the one to beat."""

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
# With opponents, only the learner's utility is scored, so a best response is hard to beat.
_AMONG_OPPONENTS = "dinkelbach"
# Solvers that always optimise one objective, whichever objective the scenario has.
_SOLVER_OBJECTIVES = {"optimum": "sum_ee", "optimum-fair": "fair", "wmmse": "sum_rate"}
# Slow solvers that optimise each step in isolation.
_MYOPIC_SOLVERS = (CEILING, "optimum", "optimum-fair", "greedy")


def fits(name: str, setup: ScoringSetup) -> bool:
    """Whether a built-in policy suits this scenario. The check does not tune any rule."""
    scenario = setup.scenario
    rules = setup.rules
    has_other_objective = _SOLVER_OBJECTIVES.get(name, rules.objective) != rules.objective
    is_myopic = name in _MYOPIC_SOLVERS and any(part.has_memory for part in parts_of(scenario))
    is_other_ceiling = name == (CEILING if rules.needs_search else "search")
    if has_other_objective or is_other_ceiling or is_myopic or not can_run(name, setup):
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
    """Return the baseline to beat at an information level. A custom scenario uses the nearest id's."""
    if setup.learners:
        return _AMONG_OPPONENTS
    level = {in_turn: level for level, in_turn in IN_TURN.items()}.get(knows, knows)
    index = LEVELS.index(level) if level in LEVELS else 0
    nearest_rivals = SCENARIOS[nearest_id(setup.scenario, SCENARIOS)[0]].rivals
    default_rivals = SCENARIOS[DEFAULT].rivals
    if level == "oracle" and fits("search", setup):
        return "search"
    return next(
        (name for name in (nearest_rivals[index], *default_rivals[index::-1]) if fits(name, setup)),
        default_rivals[0],
    )
