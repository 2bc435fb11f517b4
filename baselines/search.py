"""`search`: the central baseline for any model. It optimises the game's own score for each step."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from d2d_gym.baselines.central import Greedy
from d2d_gym.baselines.oracles import Nash, ScoreOptimum
from d2d_gym.baselines.solvers.black_box import Block, Candidates, Variables, climb, maximise
from d2d_gym.game.actions import SILENT, Actions, encode, encode_shares
from d2d_gym.game.controlled_actions import ControlledActions
from d2d_gym.game.controls_part import as_drawn
from d2d_gym.game.game import Game
from d2d_gym.game.scenario import Scenario
from d2d_gym.game.state import State
from d2d_gym.game.trials import scores_of
from d2d_gym.policies.policy import GainsPolicy, Policy

# The coarse grid of a power, as actions: steps of 6 dB.
_LEVELS = np.linspace(-0.8, 1, 10, dtype=np.float32)
# The coarse grid of a continuous control.
_CONTROL_GRID = np.linspace(-1, 1, 9, dtype=np.float32)
_MOST_CHOICES_TRIED = 64
# A UE's powers and controls are tried together if it has no more combinations of controls than this.
_MOST_COMBINATIONS = 16
_NO_PLACES = np.empty(0, np.int64)


def _product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.hstack([first.repeat(len(second), axis=0), np.tile(second, (len(first), 1))])


def _control_places(controls: ControlledActions) -> np.ndarray:
    """Return where each control is in a flat joint action, shape (owners, size)."""
    return controls.entries_in(np.arange(controls.idle.size).reshape(controls.joint_shape))


def _control_values(controls: ControlledActions) -> np.ndarray:
    """Return the entries that the coarse search tries for one control, shape (C, 1)."""
    if controls.choices is None:
        return _CONTROL_GRID[:, None]
    values = np.linspace(0, controls.choices - 1, min(controls.choices, _MOST_CHOICES_TRIED)).round()
    return controls.entries_of(values)[:, None]


def control_variables(controls: ControlledActions) -> Variables:
    """Return the variables of a search over the controls alone."""
    places = _control_places(controls).ravel()
    values = _control_values(controls)
    is_fine = controls.choices is None or controls.choices > _MOST_CHOICES_TRIED
    blocks = [Block(place[None], values) for place in places]
    return Variables(blocks, [], _NO_PLACES, places if is_fine else _NO_PLACES)


def _power_table(channels: int, levels: np.ndarray, may_spread: bool) -> np.ndarray:
    """Return a UE's coarse choices, (C, channels): silence, and each level on one channel or on all."""
    on_one = np.where(np.eye(channels, dtype=bool)[:, None], levels[:, None], SILENT).reshape(-1, channels)
    on_all = [levels[:, None].repeat(channels, axis=1)] if may_spread and channels > 1 else []
    return np.vstack([np.full(channels, SILENT), on_one, *on_all])


def _variables(powers: Actions, controls: ControlledActions | None) -> Variables:
    is_continuous = not len(powers.discrete_levels)
    owners = powers.network.links["owner"].ravel()
    links = [np.flatnonzero(owners == ue) for ue in powers.everyone]
    levels = _LEVELS if is_continuous else powers.discrete_levels
    tables = {size: _power_table(size, levels, is_continuous) for size in set(map(len, links))}
    blocks = [Block(places, tables[len(places)]) for places in links]
    shared = [place for places in links if is_continuous and len(places) > 1 for place in places[:, None]]
    moves = [Block(place, _power_table(1, levels, False)) for place in shared]
    free = np.concatenate(links) if is_continuous else _NO_PLACES
    if controls is None:
        return Variables(blocks, moves, free, _NO_PLACES)
    of_controls = control_variables(controls)
    values = _control_values(controls)
    if controls.has_controller or len(values) ** min(controls.shape[1], 64) > _MOST_COMBINATIONS:
        return Variables([*blocks, *of_controls.blocks], moves, free, of_controls.controls)
    # Another mode may pay only with another power.
    for ue, places in zip(controls.owners, _control_places(controls), strict=True):
        table = blocks[ue].table
        for _ in places:
            table = _product(table, values)
        blocks[ue] = Block(np.append(blocks[ue].places, places), table)
    return Variables(blocks, [*moves, *of_controls.blocks], free, of_controls.controls)


def flat_scores(game: Game, drops: np.ndarray, joint: np.ndarray) -> np.ndarray:
    """Return `scores_of` for flat joint actions."""
    return scores_of(game, drops, joint.reshape(len(joint), -1, game.network.links.shape[1]))


class Search(Policy):
    """Coordinate search over the powers and any controls, through the user's own functions."""

    knows = "oracle"
    note = "best found, not certified"
    sets_only_powers = False
    decides_from_gains = True
    max_batch = 256
    # The state that was solved last, its joint actions (B, 1, J), and their scores.
    _last: tuple[State, np.ndarray, np.ndarray] | None = None

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self._rules: list[GainsPolicy] = [Greedy(scenario), Nash(scenario)]
        if scenario.rules.objective == "network_ee":
            self._rules.append(ScoreOptimum(scenario))
        if any(part.has_memory for part in self.parts):
            self.add_note(
                "it solves each step by itself, so it is no ceiling where an action changes later steps"
            )

    def _starts(self, game: Game, entries: np.ndarray | None) -> Iterator[np.ndarray]:
        """Yield the joint actions of the cheap rules, under the given controls."""
        state = game.state if entries is None else game.under(game.state, entries)
        gains = state.channel.gains
        ues = game.present_ues(state) if game.constraints_vary else None
        found = [rule.solve(gains) if ues is None else rule.solve_for(gains, ues) for rule in self._rules]
        even = self.network.even_split_w / self.network.links["max_power_w"]
        constant = [np.broadcast_to(encode_shares(share * even), gains.shape[:-1]) for share in (0, 0.01, 1)]
        for joint in (*(encode(self.network, powers_w) for powers_w in found), *constant):
            yield game.nearest(joint if game.controls is None else game.controls.joined(joint, entries))

    def _is_unchanged(self, game: Game, variables: Variables) -> bool:
        """Whether the last solution still holds, because the step's problem is the same."""
        if self._last is None or (old := self._last[0]).episodes is not (state := game.state).episodes:
            return False
        is_same = as_drawn(old.channel).gains is as_drawn(state.channel).gains
        if not is_same or any(part.has_memory for part in self.parts):
            return False
        if not callable(self.rules.objective):
            return True
        # A user's objective may depend on the number of the step.
        again = Candidates(partial(flat_scores, game), np.arange(game.count), self._last[1])
        return np.array_equal(again.scores, self._last[2]) and np.array_equal(
            again.sweep(variables, 1).scores, self._last[2]
        )

    def decide(self, game: Game) -> np.ndarray:
        controls = game.controls
        variables = _variables(self.rules.actions_in(self.network), controls)
        if not self._is_unchanged(game, variables):
            score = partial(flat_scores, game)
            drops = np.arange(game.count)

            def flat(starts: Any) -> np.ndarray:
                return np.stack(list(starts), axis=1).reshape(
                    game.count, -1, game.shaped(game.state.joint)[0].size
                )

            entries = None if controls is None else game.default_entries(game.state)
            found = maximise(score, variables, drops, flat(self._starts(game, entries)))
            if controls is not None:  # the rules may find better powers under the controls that were found
                starts = flat(self._starts(game, controls.entries_in(game.shaped(found))))
                found = climb(
                    score, variables, drops, np.hstack([found, Candidates(score, drops, starts).best()])
                )
            self._last = game.state, found, score(drops, found[:, 0])
        assert self._last is not None
        return game.shaped(self._last[1]).copy()


def score_optimum(name: str, scenario: Scenario) -> Policy:
    """Return `optimum-score`. Network EE is not a sum over UEs, so the general search has to finish it."""
    rules = scenario.rules
    return (
        Search(scenario)
        if rules.objective == "network_ee" and not rules.needs_search
        else ScoreOptimum(scenario)
    )
