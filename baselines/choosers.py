"""The rules by which `with_controls` picks the controls for a policy that sets only powers."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from d2d_gym.baselines.blind import random_controls
from d2d_gym.baselines.search import control_variables, flat_scores
from d2d_gym.baselines.solvers.black_box import Candidates, climb
from d2d_gym.game.controlled_actions import ControlledActions
from d2d_gym.game.controls_part import as_drawn
from d2d_gym.game.game import Game
from d2d_gym.game.parts import actions_of, parts_of
from d2d_gym.game.scenario import Scenario
from d2d_gym.game.state import each_array
from d2d_gym.policies.policy import MismatchError, Policy
from d2d_gym.support.errors import call_users, reference_to

# Up to this many trials in a sweep, the policy picks its powers anew for each trial.
_MOST_RESPONSES = 100
_ALTERNATIONS = 2


@dataclass(frozen=True)
class Chooser:
    """A rule for the controls. `pick(game, policy)` returns them as entries, shape (B, owners, size)."""

    pick: Callable[[Game, Policy], np.ndarray]
    knows: str = "nothing"
    searches: bool = False

    def __call__(self, game: Game, policy: Policy) -> np.ndarray:
        return self.pick(game, policy)


def _constant(entries: np.ndarray, game: Game, policy: Policy) -> np.ndarray:
    return np.broadcast_to(entries, (game.count, *entries.shape))


def _by_function(function: Callable[..., Any], game: Game, policy: Policy) -> np.ndarray:
    assert game.controls is not None
    state = each_array(np.ndarray.copy, game.state.shown().get("controls_state"))
    known = as_drawn(game.state.channel).known.copy()
    answer = call_users("function of with_controls", function, state, known, game.config)
    return game.controls.checked_entries(f"The result of {reference_to(function)}", answer, (game.count,))


def _responses(game: Game, policy: Policy, drops: np.ndarray, joint: np.ndarray) -> np.ndarray:
    """Return flat joint actions (M, J), with the policy's powers for the controls in each."""
    assert game.controls is not None
    # The policy decides for the whole batch at once, so each call serves one trial of each drop.
    turns = np.arange(len(drops)) - np.searchsorted(drops, drops)
    tried = game.controls.entries_in(joint.reshape(len(joint), *game.controls.joint_shape))
    responses = np.empty_like(joint)
    for turn in range(turns.max() + 1):
        rows = np.flatnonzero(turns == turn)
        entries = game.last_entries.copy()
        entries[drops[rows]] = tried[rows]
        responses[rows] = game.nearest(policy.respond_to(game, entries)).reshape(game.count, -1)[drops[rows]]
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
    starts = [controls.joined(silent, each) for each in (game.default_entries(game.state), game.last_entries)]
    found = Candidates(score, drops, np.stack(starts, axis=1).reshape(game.count, 2, -1)).best()
    if variables.trials_per_sweep <= _MOST_RESPONSES:
        found = climb(score, variables, drops, found)
    else:
        for _ in range(_ALTERNATIONS):
            with_powers = _responses(game, policy, drops, found[:, 0])[:, None]
            for_those_powers = climb(partial(flat_scores, game), variables, drops, with_powers)
            found = Candidates(score, drops, np.hstack([found, for_those_powers])).best()
    return controls.entries_in(game.shaped(found))


def chooser_for(rule: Any, scenario: Scenario) -> Chooser:
    """Return the chooser for the second argument of `with_controls`."""
    if not isinstance(controls := actions_of(scenario), ControlledActions):
        raise MismatchError(
            "with_controls needs a scenario with controls; pass controls= to it, or to its env."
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
            f'"search" needs a score for each step, which there is not under {part.setting}; give '
            "with_controls a function instead."
        )
    return Chooser(_by_search, "oracle", searches=True)
