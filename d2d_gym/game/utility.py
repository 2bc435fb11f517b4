"""The part for objectives that the compiled step does not support: network EE, or a user's function."""

from typing import Any, Self

import numpy as np

from d2d_gym.game.features import Column
from d2d_gym.game.objectives import RewardSettings
from d2d_gym.game.outcome import consumed_in, outcome_of
from d2d_gym.game.scenario import Scenario
from d2d_gym.game.state import Episodes, Part, State
from d2d_gym.game.step import Info, StepResult
from d2d_gym.radio.arrays import ratio_or, real_array
from d2d_gym.radio.network import network_of
from d2d_gym.support.errors import InputError, call_user_function, reference_to

# The utility of a trial action for which the user's function returns a non-finite value.
_WORST = -1e30


def utility_rewards(settings: RewardSettings, weight: np.ndarray, info: Info) -> np.ndarray:
    """Return `objectives.ue_reward` times the weights, for the `utility` in a step's info. Shape (B, U)."""
    missed = -settings.penalty * (1 + info["cost"])
    return weight * np.where(info["qos_met"], settings.scale * info["utility"], missed)


class Utility(Part):
    """Adds each UE's `utility` to the info, and computes the default reward from it."""

    setting = "objective"
    marker = Column("none, as an objective is not observed")
    has_memory = False

    def __init__(self, scenario: Scenario) -> None:
        self._objective = scenario.rules.objective
        self._settings = scenario.rules.reward_settings
        self._config = scenario.config
        self._network = network_of(scenario.config)

    def begun(self, episodes: Episodes, mask: np.ndarray | None) -> Self:
        return self

    def _checked(self, result: Any, is_used: np.ndarray, is_trial: bool) -> np.ndarray:
        """Validate a user's utilities. A non-finite value is an error where `is_used`, and 0 elsewhere."""
        name = f"The objective {reference_to(self._objective)}"
        utility = np.array(None) if result is None else real_array(f"{name}'s result", result, kinds="fiub")
        if utility.shape != is_used.shape:
            description = "None" if result is None else f"shape {utility.shape}"
            raise InputError(
                f"{name} returned {description}; return one utility per drop and UE, shape {is_used.shape}."
            )
        is_finite = np.isfinite(utility)
        if not is_trial and (is_wrong := is_used & ~is_finite).any():
            drop, ue = np.argwhere(is_wrong)[0]
            raise InputError(
                f"{name} returned {utility[drop, ue]} for {self._config.ue_names[ue]}; return finite values, "
                "even for a silent UE, whose rate and SINR are 0."
            )
        return np.where(is_finite, utility.astype(float), _WORST * is_used)

    def advanced(self, before: State, result: StepResult, info: Info, advance: bool) -> Self:
        weight = before.constraints.weight
        if callable(self._objective):
            outcome = outcome_of(self._config, self._network, self._settings, before, result, info)
            with np.errstate(all="ignore"):  # the check below gives a better message than NumPy
                returned = call_user_function("objective", self._objective, outcome)
            info["utility"] = self._checked(returned, info["qos_met"] & (weight > 0), not advance)
        else:
            total_w = consumed_in(self._config, self._network, weight, info).sum(axis=1, keepdims=True)
            info["utility"] = info["rate"] * ratio_or(np.ones(total_w.shape), total_w, 0.0)
        info["rewards"] = utility_rewards(self._settings, weight, info)
        return self

    def blank(self, before: State, result: StepResult, info: Info) -> None:
        info["utility"] = info["rate"]
