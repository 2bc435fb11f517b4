"""The settings that a classical rule leaves to tuning."""

from collections.abc import Mapping
from typing import NamedTuple

from d2d_gym.game.scenario import Scenario


class SearchRange(NamedTuple):
    """A setting's usual value and its range, on a log scale.

    It has no effect in a game that lacks what it `needs`: a "menu", a "qos", the objective "log_rate", or a
    "link" model other than Shannon's.
    """

    usual: float
    low: float
    high: float
    needs: str = ""


def per_role(**ranges: SearchRange) -> dict[str, SearchRange]:
    return {f"{role}_{name}": bounds for name, bounds in ranges.items() for role in ("d2d", "cellular")}


def ranges_in(ranges: Mapping[str, SearchRange], scenario: Scenario) -> dict[str, SearchRange]:
    """Return the settings that have an effect in this game."""
    has = {
        "": True,
        "menu": scenario.rules.action == "discrete",
        "qos": scenario.config.min_rates.any() or scenario.rules.dynamics is not None,
        "link": scenario.rules.link != "shannon",
        "log_rate": scenario.rules.objective == "log_rate",
    }
    return {
        name: own
        for name, own in ranges.items()
        if (scenario.config.num_agents > scenario.config.num_d2d or "cellular" not in name) and has[own.needs]
    }
