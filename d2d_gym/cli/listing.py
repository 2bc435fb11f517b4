"""The command that lists the environments and the policies."""

from collections.abc import Sequence
from typing import Annotated

from typer import Option

from d2d_gym.game.ids import SCENARIOS, SOLO

_LEGEND = """\
local: its own gains and interference. neighbours: also the harm that it does. global: all gains.
oracle: all true gains of the present step, even where the UEs' knowledge is late."""


def _print_policies(names: Sequence[str], rivals: Sequence[str] = ()) -> None:
    """Print policies by level, with any rivals first in theirs."""
    from d2d_gym.catalog.registry import POLICIES
    from d2d_gym.game.observations import KNOWLEDGE
    from d2d_gym.support.markup import plain

    levels = sorted(KNOWLEDGE, key=lambda level: level == "nothing")
    ordered = sorted(names, key=lambda name: (levels.index(POLICIES[name].knows), name not in rivals))
    rows = [
        [name, POLICIES[name].knows, POLICIES[name].summary + " (to beat)" * (name in rivals)]
        for name in ordered
    ]
    print(plain([["policy", "observes", "does"], *rows], left=3), end="\n\n")
    print(_LEGEND)


def _print_those_that_fit(env: str) -> None:
    from d2d_gym.catalog.registry import POLICIES
    from d2d_gym.catalog.setup import scoring_setup
    from d2d_gym.leaderboard.rivals import LEVELS, fits, rival_of

    setup = scoring_setup(env, [], {})
    rivals = {level: rival_of(level, setup) for level in LEVELS}
    level = setup.rules.observation if isinstance(setup.rules.observation, str) else "global"
    print(f"With the {level} observation, the rule to beat is {rivals[level]}.", end="\n\n")
    _print_policies([name for name in POLICIES if fits(name, setup)], [*rivals.values()])


def list_names(
    env: Annotated[str | None, Option(metavar="ID", help="Show only the policies that fit this id.")] = None,
) -> None:
    """Show the environments and the policies."""
    from d2d_gym.catalog.registry import POLICIES
    from d2d_gym.support.markup import plain

    if env is not None:
        _print_those_that_fit(env)
        return
    envs = [[name, scenario.summary] for name, scenario in SCENARIOS.items()]
    envs += [[SOLO, "one learning UE among fixed policies"]]
    print(plain([["environment", "cell"], *envs], left=2), end="\n\n")
    _print_policies(list(POLICIES))
    print("\n`d2d-gym list --env ID` shows only those that fit an id, with the rule to beat first.")
