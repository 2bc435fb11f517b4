"""The command that lists the environments and the policies."""

from typing import Annotated

from typer import Option

from d2d_gym.game.ids import SCENARIOS, SOLO
from d2d_gym.support.markup import plain

_LEGEND = """\
What a policy observes:
  local       the UE's own channel gains and the interference that it measures
  neighbours  the local information, and the harm that the UE's interference causes to others
  global      all channel gains, as the UEs know them
  oracle      all true channel gains of the current step, even if the UEs' CSI is delayed"""


def list_names(
    env: Annotated[
        str | None, Option(metavar="ID", help="Show only the policies that support this environment.")
    ] = None,
) -> None:
    """List the environments and the built-in policies."""
    from d2d_gym.catalog.registry import POLICIES
    from d2d_gym.catalog.setup import scoring_setup
    from d2d_gym.game.observations import KNOWLEDGE
    from d2d_gym.leaderboard.rivals import LEVELS, fits, rival_of

    names = list(POLICIES)
    rivals = []
    if env is None:
        envs = [[name, scenario.summary] for name, scenario in SCENARIOS.items()]
        envs += [[SOLO, "one UE learns while the others follow fixed policies"]]
        print(plain([["environment", "scenario"], *envs], left=2), end="\n\n")
    else:
        setup = scoring_setup(env, [], {})
        rivals = [rival_of(level, setup) for level in LEVELS]
        level = setup.rules.observation if isinstance(setup.rules.observation, str) else "global"
        print(
            f"With the {level} observation, the baseline to beat is {rivals[LEVELS.index(level)]}.",
            end="\n\n",
        )
        names = [name for name in names if fits(name, setup)]
    levels = sorted(KNOWLEDGE, key=lambda level: level == "nothing")
    names.sort(key=lambda name: (levels.index(POLICIES[name].knows), name not in rivals))
    rows = [
        [name, POLICIES[name].knows, POLICIES[name].summary + " (to beat)" * (name in rivals)]
        for name in names
    ]
    print(plain([["policy", "observes", "description"], *rows], left=3), _LEGEND, sep="\n\n")
    if env is None:
        print("\nRun `d2d-gym list --env ID` to see an environment's policies and its baselines to beat.")
