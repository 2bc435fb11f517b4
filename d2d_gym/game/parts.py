"""The parts that a game's settings switch on."""

from collections.abc import Iterable

from d2d_gym.game.battery import Battery
from d2d_gym.game.features import Column
from d2d_gym.game.long_run import EpisodeAverage
from d2d_gym.game.objectives import SUM_RATE
from d2d_gym.game.own_state import OwnState
from d2d_gym.game.scenario import Scenario
from d2d_gym.game.state import Part
from d2d_gym.game.traffic import FULL_BUFFER, Packets
from d2d_gym.support.errors import InputError


def parts_of(scenario: Scenario) -> tuple[Part, ...]:
    """Return a game's parts before any episode, or refuse their settings. They act in this order."""
    config = scenario.config
    rules = scenario.rules
    parts: list[Part] = []
    if rules.traffic != FULL_BUFFER:
        if rules.average == "episode":
            raise InputError(
                f'average="episode" judges mean rates, but traffic="{rules.traffic}" is judged by packets; '
                "choose one of the two."
            )
        parts.append(
            Packets(config, rules.traffic, rules.episode_length, rules.reward_settings, rules.miss_price)
        )
    if config.battery_j is not None:
        parts.append(Battery(config, rules.episode_length))
    if rules.average == "episode":
        paid = rules.reward_settings
        paid = paid._replace(objective=SUM_RATE) if rules.reward == "se" else paid
        parts.append(EpisodeAverage(config, rules.episode_length, paid, rules.score_settings))
    if rules.dynamics is not None:
        parts.append(OwnState(rules.dynamics, config, rules.reward_settings))
    return tuple(parts)


def features_of(parts: Iterable[Part]) -> tuple[Column, ...]:
    """Return the columns that the parts add to an observation, in their order."""
    return tuple(dict.fromkeys(name for part in parts for name in part.features))
