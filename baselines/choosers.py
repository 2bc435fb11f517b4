"""The rules by which `with_controls` chooses the controls for a policy that sets only powers."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from d2d_gym.baselines.blind import random_controls
from d2d_gym.baselines.search import control_variables, flat_scores
from d2d_gym.baselines.solvers.black_box import Candidates, climb
from d2d_gym.game.applying_controls import default_entries, last_entries
from d2d_gym.game.controlled_actions import ControlledActions
from d2d_gym.game.controls_part import as_drawn
from d2d_gym.game.game import Game
from d2d_gym.game.parts import actions_of, parts_of
from d2d_gym.game.scenario import Scenario
from d2d_gym.game.state import each_array
from d2d_gym.policies.policy import MismatchError, Policy
from d2d_gym.support.errors import call_user_function, reference_to

# If a sweep has at most this many trials, the policy chooses new powers for every trial.
_MAX_RESPONSES = 100
_ALTERNATIONS = 2


@dataclass(frozen=True)
class Chooser:
    """A rule for the controls. `pick(game, policy)` returns them as action entries (B, owners, size)."""

    pick: Callable[[Game, Policy], np.ndarray]
    knows: str = "nothing"
    searches: bool = False

    def __call__(self, game: Game, policy: Policy) -> np.ndarray:
        return self.pick(game, policy)


def _constant(entries: np.ndarray, game: Game, policy: Policy) -> np.ndarray:
    return np.broadcast_to(entries, (game.count, *entries.shape))


def _by_function(function: Callable[..., Any], game: Game, policy: Policy) -> np.ndarray:
    assert game.controls is not None
    state = each_array(np.ndarray.copy, game.state.user_arrays().get("controls_state"))
    known_gains = as_drawn(game.state.channel).known.copy()
    result = call_user_function("function of with_controls", function, state, known_gains, game.config)
    return game.controls.checked_entries(f"The result of {reference_to(function)}", result, (game.count,))


def _responses(game: Game, policy: Policy, drops: np.ndarray, joint: np.ndarray) -> np.ndarray:
    """Return flat joint actions (M, J), with the policy's powers for the controls in each."""
    assert game.controls is not None
    # The policy decides for the whole batch at once, so each call serves one trial of each drop.
    trial_numbers = np.arange(len(drops)) - np.searchsorted(drops, drops)
    trial_entries = game.controls.entries_in(joint.reshape(len(joint), *game.controls.joint_shape))
    responses = np.empty_like(joint)
    for number in range(trial_numbers.max() + 1):
        trials = np.flatnonzero(trial_numbers == number)
        entries = last_entries(game.state).copy()
        entries[drops[trials]] = trial_entries[trials]
        responses[trials] = game.nearest(policy.respond_to(game, entries)).reshape(game.count, -1)[
            drops[trials]
        ]
    return responses


def _by_search(game: Game, policy: Policy) -> np.ndarray:
    """Return the controls that give the best score with the policy's powers."""
    controls = game.controls
    assert controls is not None
    variables = control_variables(controls)
    drops = np.arange(game.count)

    def score(drops: np.ndarray, joint: np.ndarray) -> np.ndarray:
        return flat_scores(game, drops, _responses(game, policy, drops, joint))

    silent = np.tile(controls.idle, (game.count, 1, 1))
    starts = [
        controls.joined(silent, each) for each in (default_entries(game.state), last_entries(game.state))
    ]
    best = Candidates(score, drops, np.stack(starts, axis=1).reshape(game.count, 2, -1)).best()
    if variables.trials_per_sweep <= _MAX_RESPONSES:
        best = climb(score, variables, drops, best)
    else:
        for _ in range(_ALTERNATIONS):
            with_powers = _responses(game, policy, drops, best[:, 0])[:, None]
            improved = climb(partial(flat_scores, game), variables, drops, with_powers)
            best = Candidates(score, drops, np.hstack([best, improved])).best()
    return controls.entries_in(game.shaped(best))


def chooser_for(rule: Any, scenario: Scenario) -> Chooser:
    """Return the chooser for the second argument of `with_controls`."""
    if not isinstance(controls := actions_of(scenario), ControlledActions):
        raise MismatchError(
            "with_controls needs a scenario with controls, but this one has none. Pass controls= when "
            "you create the scenario or the environment."
        )
    if callable(rule):
        return Chooser(partial(_by_function, rule), "global")
    if not isinstance(rule, str):
        return Chooser(
            partial(_constant, controls.checked_entries("The constant of with_controls", rule, ()))
        )
    if rule == "random":
        return Chooser(random_controls)
    for part in (part for part in parts_of(scenario) if not part.is_optional):
        raise MismatchError(
            f'"search" needs a score for each step, but the setting {part.setting} does not provide one. '
            "Pass a function to with_controls instead."
        )
    return Chooser(_by_search, "oracle", searches=True)
