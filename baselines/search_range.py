"""The search ranges of the classical rules' tuned settings."""

from collections.abc import Mapping
from typing import NamedTuple

from d2d_gym.game.scenario import Scenario


class SearchRange(NamedTuple):
    """A setting's default value and its range, which is searched on a log scale.

    `needs` names what a scenario must have for the setting to take effect: "discrete" (actions), "qos",
    "log_rate" (that objective) or "link" (a link model other than Shannon's formula).
    """

    default: float
    low: float
    high: float
    needs: str = ""


def per_role(**ranges: SearchRange) -> dict[str, SearchRange]:
    return {f"{role}_{name}": bounds for name, bounds in ranges.items() for role in ("d2d", "cellular")}


def ranges_in(ranges: Mapping[str, SearchRange], scenario: Scenario) -> dict[str, SearchRange]:
    """Return the ranges of the settings that have an effect in this scenario."""
    has = {
        "": True,
        "discrete": scenario.rules.action == "discrete",
        "qos": scenario.config.min_rates.any() or scenario.rules.dynamics is not None,
        "link": scenario.rules.link != "shannon",
        "log_rate": scenario.rules.objective == "log_rate",
    }
    return {
        name: bounds
        for name, bounds in ranges.items()
        if (scenario.config.num_agents > scenario.config.num_d2d or "cellular" not in name)
        and has[bounds.needs]
    }
