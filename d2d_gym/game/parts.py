"""Creates the parts that a scenario's settings enable."""

from collections.abc import Iterable

from d2d_gym.game.actions import Actions
from d2d_gym.game.battery import Battery
from d2d_gym.game.controls_part import ControlsPart, Decisions
from d2d_gym.game.dynamics_part import DynamicsPart
from d2d_gym.game.features import Column
from d2d_gym.game.link_models import LinkModel, ShortPackets, UsersLink
from d2d_gym.game.long_run import EpisodeAverage
from d2d_gym.game.new_radio import BackOff, NewRadio
from d2d_gym.game.objectives import SUM_RATE
from d2d_gym.game.scenario import Scenario
from d2d_gym.game.state import Part
from d2d_gym.game.traffic import FULL_BUFFER, Packets
from d2d_gym.game.utility import Utility
from d2d_gym.radio.network import network_of
from d2d_gym.support.errors import InputError


def parts_of(scenario: Scenario) -> tuple[Part, ...]:
    """Validate the parts' settings, and return the parts in the order in which they run in a step."""
    config = scenario.config
    rules = scenario.rules
    parts: list[Part] = [] if (link := link_model_of(scenario)) is None else [link]
    if rules.traffic != FULL_BUFFER:
        if rules.average == "episode":
            raise InputError(
                f'average="episode" cannot be combined with traffic="{rules.traffic}". The first defines the '
                "QoS by mean rates, and the second by packet deadlines. Use only one of the two."
            )
        parts.append(
            Packets(config, rules.traffic, rules.episode_length, rules.reward_settings, rules.miss_price)
        )
    if config.battery_j is not None:
        parts.append(Battery(config, rules.episode_length))
    if rules.average == "episode":
        settings = rules.reward_settings
        settings = settings._replace(objective=SUM_RATE) if rules.reward == "se" else settings
        parts.append(EpisodeAverage(config, rules.episode_length, settings, rules.score_settings))
    dynamics = [] if rules.dynamics is None else [DynamicsPart(rules.dynamics, config, rules.reward_settings)]
    if callable(rules.objective) or rules.objective == "network_ee":
        _check_utility(scenario, parts, dynamics)
        parts.append(Utility(scenario))
    decisions = _decisions_of(scenario)
    return (*parts, *dynamics, *([] if decisions is None else [decisions]))


def link_model_of(scenario: Scenario) -> LinkModel | None:
    """Return the part that replaces Shannon's rates, if there is one."""
    link = scenario.rules.link
    if callable(link):
        return UsersLink(link, scenario)
    return None if link == "shannon" else (NewRadio if link == "nr" else ShortPackets)(scenario)


def _decisions_of(scenario: Scenario) -> Decisions | None:
    rules = scenario.rules
    if rules.link_adaptation == "agent":
        return BackOff(scenario)
    return None if rules.controls is None else ControlsPart(rules.controls, scenario)


def _check_utility(scenario: Scenario, parts: list[Part], dynamics: list[DynamicsPart]) -> None:
    rules = scenario.rules
    for part in (part for part in parts if part.sets_rewards):
        raise InputError(
            f"The objective {rules.objective_name} is computed for each step, but with {part.setting}="
            f'"{getattr(rules, part.setting)}" the reward depends on several steps. Set {part.setting}='
            f'"{getattr(type(rules), part.setting)}", and implement any queue or running mean as a Dynamics.'
        )
    if callable(rules.objective) and rules.as_given()["miss_price"] is None:
        has_qos = scenario.config.min_rates.any() or scenario.config.max_interference_w is not None
        if has_qos or any("min_rate" in part.constraint_names for part in dynamics):
            raise InputError(
                f"The objective {rules.objective_name} needs miss_price, the penalty for a missed QoS in the "
                "objective's units. Set miss_price to about one UE's typical utility, or set the minimum "
                "rates to 0."
            )


def actions_of(scenario: Scenario) -> Actions:
    """Return the scenario's action set, including any controls."""
    decisions = _decisions_of(scenario)
    return scenario.rules.actions_in(network_of(scenario.config)) if decisions is None else decisions.actions


def features_of(parts: Iterable[Part]) -> tuple[Column, ...]:
    """Return the columns that the parts add to an observation, in their order."""
    return tuple(dict.fromkeys(name for part in parts for name in part.features))
