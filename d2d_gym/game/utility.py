"""The part that pays the UEs by an objective that compiled code cannot: network EE, or a user's function."""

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
from d2d_gym.support.errors import InputError, call_users, reference_to

# The utility of a move that is only tried, if the user's function has no finite value for it.
_WORST = -1e30


def paid(settings: RewardSettings, weight: np.ndarray, info: Info) -> np.ndarray:
    """Return `objectives.ue_reward` times the weights, for the `utility` in a step's info. Shape (B, U)."""
    missed = -settings.penalty * (1 + info["cost"])
    return weight * np.where(info["qos_met"], settings.scale * info["utility"], missed)


class Utility(Part):
    """Adds each UE's `utility` to the info, and pays the default reward by it."""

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

    def _checked(self, answer: Any, counts: np.ndarray, is_trial: bool) -> np.ndarray:
        """Return a user's utilities. Where one `counts` it must be finite, and elsewhere it may be 0."""
        name = f"The objective {reference_to(self._objective)}"
        utility = np.array(None) if answer is None else real_array(f"{name}'s result", answer, kinds="fiub")
        if utility.shape != counts.shape:
            found = "None" if answer is None else f"shape {utility.shape}"
            raise InputError(f"{name} gave {found}; return a utility for each drop and UE: {counts.shape}.")
        is_finite = np.isfinite(utility)
        if not is_trial and (is_wrong := counts & ~is_finite).any():
            drop, ue = np.argwhere(is_wrong)[0]
            raise InputError(
                f"{name} gave {utility[drop, ue]} for {self._config.ue_names[ue]}; return finite values, "
                "also for a silent UE, whose rate and SINR are 0."
            )
        return np.where(is_finite, utility.astype(float), _WORST * counts)

    def advanced(self, before: State, move: StepResult, info: Info, advance: bool) -> Self:
        weight = before.constraints.weight
        if callable(self._objective):
            outcome = outcome_of(self._config, self._network, self._settings, before, move, info)
            with np.errstate(all="ignore"):  # the check below says more than NumPy's warning
                answer = call_users("objective", self._objective, outcome)
            info["utility"] = self._checked(answer, info["qos_met"] & (weight > 0), not advance)
        else:
            total_w = consumed_in(self._config, self._network, weight, info).sum(axis=1, keepdims=True)
            info["utility"] = info["rate"] * ratio_or(np.ones(total_w.shape), total_w, 0.0)
        info["rewards"] = paid(self._settings, weight, info)
        return self

    def blank(self, before: State, move: StepResult, info: Info) -> None:
        info["utility"] = info["rate"]
