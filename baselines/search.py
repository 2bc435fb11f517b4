"""The `search` baseline: a centralised search that maximises each step's score under any model."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from d2d_gym.baselines.central import Greedy
from d2d_gym.baselines.oracles import Nash, ScoreOptimum
from d2d_gym.baselines.solvers.black_box import Block, Candidates, Variables, climb, maximise
from d2d_gym.game.actions import SILENT, Actions, encode, encode_shares
from d2d_gym.game.applying_controls import default_entries, with_entries
from d2d_gym.game.controlled_actions import ControlledActions
from d2d_gym.game.controls_part import as_drawn
from d2d_gym.game.game import Game
from d2d_gym.game.scenario import Scenario
from d2d_gym.game.state import State
from d2d_gym.game.trials import scores_of
from d2d_gym.policies.policy import GainsPolicy, Policy

# The coarse grid of powers, as action values that are 6 dB apart.
_LEVELS = np.linspace(-0.8, 1, 10, dtype=np.float32)
# The coarse grid of a continuous control.
_CONTROL_GRID = np.linspace(-1, 1, 9, dtype=np.float32)
_MAX_CHOICES_TRIED = 64
# A UE's powers and controls are tried together if it has no more combinations of controls than this.
_MAX_COMBINATIONS = 16
_NO_INDICES = np.empty(0, np.int64)


def _product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.hstack([first.repeat(len(second), axis=0), np.tile(second, (len(first), 1))])


def _control_indices(controls: ControlledActions) -> np.ndarray:
    """Return the index of each control in a flat joint action, shape (owners, size)."""
    return controls.entries_in(np.arange(controls.idle.size).reshape(controls.joint_shape))


def _control_values(controls: ControlledActions) -> np.ndarray:
    """Return the action values that the coarse search tries for one control, shape (C, 1)."""
    if controls.choices is None:
        return _CONTROL_GRID[:, None]
    values = np.linspace(0, controls.choices - 1, min(controls.choices, _MAX_CHOICES_TRIED)).round()
    return controls.entries_of(values)[:, None]


def control_variables(controls: ControlledActions) -> Variables:
    """Return the variables of a search over the controls alone."""
    indices = _control_indices(controls).ravel()
    values = _control_values(controls)
    is_fine = controls.choices is None or controls.choices > _MAX_CHOICES_TRIED
    blocks = [Block(index[None], values) for index in indices]
    return Variables(blocks, [], _NO_INDICES, indices if is_fine else _NO_INDICES)


def _power_table(channels: int, levels: np.ndarray, may_spread: bool) -> np.ndarray:
    """Return a UE's coarse actions (C, channels): silence, and each level on one channel or on all."""
    on_one = np.where(np.eye(channels, dtype=bool)[:, None], levels[:, None], SILENT).reshape(-1, channels)
    on_all = [levels[:, None].repeat(channels, axis=1)] if may_spread and channels > 1 else []
    return np.vstack([np.full(channels, SILENT), on_one, *on_all])


def _variables(powers: Actions, controls: ControlledActions | None) -> Variables:
    is_continuous = not len(powers.discrete_levels)
    owners = powers.network.links["owner"].ravel()
    links = [np.flatnonzero(owners == ue) for ue in powers.everyone]
    levels = _LEVELS if is_continuous else powers.discrete_levels
    tables = {size: _power_table(size, levels, is_continuous) for size in set(map(len, links))}
    blocks = [Block(indices, tables[len(indices)]) for indices in links]
    single_links = [
        index for indices in links if is_continuous and len(indices) > 1 for index in indices[:, None]
    ]
    sub_blocks = [Block(index, _power_table(1, levels, False)) for index in single_links]
    power_indices = np.concatenate(links) if is_continuous else _NO_INDICES
    if controls is None:
        return Variables(blocks, sub_blocks, power_indices, _NO_INDICES)
    control_vars = control_variables(controls)
    values = _control_values(controls)
    if controls.has_controller or len(values) ** min(controls.shape[1], 64) > _MAX_COMBINATIONS:
        return Variables([*blocks, *control_vars.blocks], sub_blocks, power_indices, control_vars.controls)
    # A different control may help only at a different power, so the two are searched together.
    for ue, indices in zip(controls.owners, _control_indices(controls), strict=True):
        table = blocks[ue].table
        for _ in indices:
            table = _product(table, values)
        blocks[ue] = Block(np.append(blocks[ue].indices, indices), table)
    return Variables(blocks, [*sub_blocks, *control_vars.blocks], power_indices, control_vars.controls)


def flat_scores(game: Game, drops: np.ndarray, joint: np.ndarray) -> np.ndarray:
    """Return `scores_of` for flat joint actions."""
    return scores_of(game, drops, joint.reshape(len(joint), -1, game.network.links.shape[1]))


class Search(Policy):
    """Coordinate search over the powers and any controls. Candidates are scored with the user's functions."""

    knows = "oracle"
    note = "best found, not certified"
    sets_only_powers = False
    decides_from_gains = True
    max_batch = 256
    # The state that was solved last, its joint actions (B, 1, J), and their scores.
    _last: tuple[State, np.ndarray, np.ndarray] | None = None

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self._baselines: list[GainsPolicy] = [Greedy(scenario), Nash(scenario)]
        if scenario.rules.objective == "network_ee":
            self._baselines.append(ScoreOptimum(scenario))
        if any(part.has_memory for part in self.parts):
            self.add_note(
                "it optimises each step separately, so it is not a ceiling when actions affect later steps"
            )

    def _starts(self, game: Game, entries: np.ndarray | None) -> Iterator[np.ndarray]:
        """Yield the joint actions of the fast baselines as starting points, under the given controls."""
        state = game.state if entries is None else with_entries(game.state, entries)
        gains = state.channel.gains
        ues = game.present_ues(state) if game.constraints_vary else None
        solutions_w = [
            rule.solve(gains) if ues is None else rule.solve_for(gains, ues) for rule in self._baselines
        ]
        even = self.network.even_split_w / self.network.links["max_power_w"]
        constant = [np.broadcast_to(encode_shares(share * even), gains.shape[:-1]) for share in (0, 0.01, 1)]
        for joint in (*(encode(self.network, powers_w) for powers_w in solutions_w), *constant):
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
        rescored = Candidates(partial(flat_scores, game), np.arange(game.count), self._last[1])
        return np.array_equal(rescored.scores, self._last[2]) and np.array_equal(
            rescored.sweep(variables, 1).scores, self._last[2]
        )

    def decide(self, game: Game) -> np.ndarray:
        controls = game.controls
        variables = _variables(self.rules.actions_in(self.network), controls)
        if not self._is_unchanged(game, variables):
            score = partial(flat_scores, game)
            drops = np.arange(game.count)

            def flatten(starts: Any) -> np.ndarray:
                return np.stack(list(starts), axis=1).reshape(
                    game.count, -1, game.shaped(game.state.joint)[0].size
                )

            entries = None if controls is None else default_entries(game.state)
            best = maximise(score, variables, drops, flatten(self._starts(game, entries)))
            if controls is not None:  # the baselines may find better powers under the new controls
                starts = flatten(self._starts(game, controls.entries_in(game.shaped(best))))
                best = climb(
                    score, variables, drops, np.hstack([best, Candidates(score, drops, starts).best()])
                )
            self._last = game.state, best, score(drops, best[:, 0])
        assert self._last is not None
        return game.shaped(self._last[1]).copy()


def score_optimum(name: str, scenario: Scenario) -> Policy:
    """Return the `optimum-score` policy. Network EE is not a sum over UEs, so it needs `Search`."""
    rules = scenario.rules
    return (
        Search(scenario)
        if rules.objective == "network_ee" and not rules.needs_search
        else ScoreOptimum(scenario)
    )
