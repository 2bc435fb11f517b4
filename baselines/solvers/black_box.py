"""Coordinate search over joint actions, for a score that is known only through calls on batches.

A coarse search tries every entry of a table for one block of variables at a time. A fine search then moves
the continuous variables by ever smaller steps. The random choices are the same for all drops, so a drop's
result does not depend on its batch.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from d2d_gym.game.actions import SILENT

# A function from drops (M,) and flat joint actions (M, J) to their scores (M,).
Score = Callable[[np.ndarray, np.ndarray], np.ndarray]
# Up to this many combinations of the blocks' tables, all of them are tried.
MAX_EXHAUSTIVE = 20_000
_SWEEPS = 4
# Random starts and perturbations get about this many trials in each sweep, so small problems get more.
_TRIALS = 1500
_MAX_STARTS = 24
_KEPT_STARTS = 3
_PERTURBATIONS = 2
_FIRST_STEP = 0.125
_REFINEMENTS = 4
_OFFSETS = np.array([-1, -0.5, 0.5, 1], np.float32)
_DIRECTIONS = 12
_GENERATIONS = 24
_CHUNK_VALUES = 2**22


class Block(NamedTuple):
    """The `indices` of n variables in a flat joint action, and a `table` (C, n) of their joint values."""

    indices: np.ndarray
    table: np.ndarray


class Variables(NamedTuple):
    """The variables that a search may change.

    Attributes:
        blocks: one for each agent, or for each control of the controller. No two share a variable.
        sub_blocks: additional blocks, each of which changes a part of one of the `blocks`.
        powers, controls: the indices of the continuous variables of each kind.
    """

    blocks: Sequence[Block]
    sub_blocks: Sequence[Block]
    powers: np.ndarray
    controls: np.ndarray

    @property
    def trials_per_sweep(self) -> int:
        return sum(len(block.table) for block in (*self.blocks, *self.sub_blocks))


class Candidates:
    """S joint actions for each of B drops, as `joint` (B * S, J), with their `drops` and `scores`."""

    def __init__(self, score: Score, drops: np.ndarray, joint: np.ndarray) -> None:
        """Score `joint`, shape (B, S, J), in `drops` (B,)."""
        self._score = score
        self._count = len(drops)
        self.drops = drops.repeat(joint.shape[1])
        self.joint = np.array(joint, np.float32).reshape(len(self.drops), -1)
        self.scores = score(self.drops, self.joint)

    def best(self, count: int = 1) -> np.ndarray:
        """Return the best joint actions of each drop, shape (B, count, J)."""
        order = np.argsort(-self.scores.reshape(self._count, -1), axis=1, kind="stable")[:, :count]
        return np.take_along_axis(
            self.joint.reshape(self._count, -1, self.joint.shape[1]), order[..., None], 1
        )

    def offer(self, rows: np.ndarray, indices: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Try C `values` (M or 1, C, n) at `indices` in M `rows`. Keep the best; return which improved."""
        values = np.broadcast_to(values, (len(rows), *values.shape[1:]))
        choices = values.shape[1]
        improved = np.zeros(len(rows), bool)
        size = max(1, _CHUNK_VALUES // (choices * self.joint.shape[1]))
        for first in range(0, len(rows), size):
            chunk = slice(first, first + size)
            chunk_rows = rows[chunk]
            trials = self.joint[chunk_rows, None].repeat(choices, axis=1)
            trials[..., indices] = values[chunk]
            scores = self._score(self.drops[chunk_rows].repeat(choices), trials.reshape(-1, trials.shape[2]))
            scores = scores.reshape(len(chunk_rows), choices)
            best = scores.argmax(axis=1)
            better = scores.max(axis=1) > self.scores[chunk_rows] + 1e-9 * abs(self.scores[chunk_rows])
            self.joint[chunk_rows[better]] = trials[better, best[better]]
            self.scores[chunk_rows[better]] = scores[better, best[better]]
            improved[chunk] = better
        return improved

    def sweep(self, variables: Variables, sweeps: int = _SWEEPS) -> "Candidates":
        """Try each block's table in turn, until a sweep improves nothing."""
        rows = np.arange(len(self.joint))
        for _ in range(sweeps):
            improved = np.zeros(len(rows), bool)
            for block in (*variables.blocks, *variables.sub_blocks):
                improved |= self.offer(rows, block.indices, block.table[None])
            if not len(rows := rows[improved]):
                break
        return self

    def refine(self, variables: Variables) -> "Candidates":
        """Adjust one continuous variable at a time on ever finer grids, and then several together."""
        indices = np.concatenate([variables.powers, variables.controls])
        all_rows = np.arange(len(self.joint))
        for level in range(_REFINEMENTS):
            offsets = _OFFSETS[:, None] * np.float32(_FIRST_STEP / 3**level)
            for index in indices:
                rows = all_rows if index in variables.controls else all_rows[self.joint[:, index] > SILENT]
                self.offer(rows, index[None], (self.joint[rows, index, None, None] + offsets).clip(-1, 1))
        if len(indices) < 2:
            return self
        # On the boundary of a QoS constraint, no variable can improve alone, so try random directions.
        generator = np.random.default_rng(0)
        steps = np.full((len(all_rows), 1, 1), _FIRST_STEP / 3, np.float32)
        for _ in range(_GENERATIONS):
            shape = _DIRECTIONS, len(indices)
            directions = generator.standard_normal(shape) * (
                generator.random(shape) < max(4 / len(indices), 0.3)
            )
            current = self.joint[:, None, indices]
            may_move = (current > SILENT) | np.isin(indices, variables.controls)
            improved = self.offer(all_rows, indices, (current + steps * directions * may_move).clip(-1, 1))
            steps *= np.where(improved, 1.5, 0.7)[:, None, None]
        return self


def _redrawn(joint: np.ndarray, blocks: Sequence[Block], count: int, share: float, seed: int) -> np.ndarray:
    """Return `count` copies of `joint` (B, 1, J), with each block redrawn with probability `share`."""
    generator = np.random.default_rng(seed)
    copies = joint.repeat(count, axis=1)
    for block in blocks:
        chosen = np.flatnonzero(generator.random(count) < share)
        copies[:, chosen[:, None], block.indices] = generator.choice(block.table, len(chosen))
    return copies


def _all_combinations(blocks: Sequence[Block]) -> Block:
    choices = np.indices([len(block.table) for block in blocks]).reshape(len(blocks), -1)
    tables = [block.table[chosen] for block, chosen in zip(blocks, choices, strict=True)]
    return Block(np.concatenate([block.indices for block in blocks]), np.hstack(tables))


def climb(score: Score, variables: Variables, drops: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return the best joint actions (B, 1, J) that one coarse and one fine search reach from `starts`."""
    coarse = Candidates(score, drops, starts).sweep(variables).best()
    return Candidates(score, drops, coarse).refine(variables).best()


def maximise(score: Score, variables: Variables, drops: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return the best joint actions found, shape (B, 1, J), from `starts` (B, S, J) and from random ones."""
    blocks = variables.blocks
    kept = Candidates(score, drops, starts).best(_KEPT_STARTS)
    is_discrete = not len(variables.powers) + len(variables.controls)
    if is_discrete and len(blocks) < 32 and math.prod(len(each.table) for each in blocks) <= MAX_EXHAUSTIVE:
        everything = variables._replace(blocks=[_all_combinations(blocks)], sub_blocks=[])
        return Candidates(score, drops, kept[:, :1]).sweep(everything, 1).best()
    num_random = min(_TRIALS // variables.trials_per_sweep, _MAX_STARTS)
    starts = np.hstack([kept, _redrawn(kept[:, :1], blocks, num_random, 1.0, 0)])
    ranked = Candidates(score, drops, starts).sweep(variables).best(len(starts[0]))
    for seed in range(1, 1 + _PERTURBATIONS if num_random else 0):
        perturbed = _redrawn(ranked[:, :1], blocks, 1 + num_random // 2, min(3 / len(blocks), 0.6), seed)
        perturbed = Candidates(score, drops, perturbed).sweep(variables).best(2)
        ranked = Candidates(score, drops, np.hstack([ranked, perturbed])).best(len(starts[0]))
    # A coarse grid can rank two optima wrongly, so a small problem refines several.
    refined = Candidates(score, drops, ranked[:, : 1 + num_random // 3]).refine(variables).best()
    return refined if is_discrete else climb(score, variables, drops, refined)
