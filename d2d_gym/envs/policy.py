"""The three kinds of policy, by what they are shown."""

from collections.abc import Callable
from typing import Any

import numpy as np

from d2d_gym.envs.actions import check_action, encode, joint_from_rows
from d2d_gym.envs.game import Game
from d2d_gym.envs.observations import LEVELS
from d2d_gym.radio.config import CellConfig
from d2d_gym.support.errors import InputError, check_choice

# What a policy may know, from least to most. An oracle has the true gains of the step that it plays.
KNOWLEDGE = ("nothing", *LEVELS, "oracle")


class MismatchError(InputError):
    """The agent was trained for another number of pairs or channels."""


class Policy:
    """Picks the powers in a batch of cells.

    Attributes:
        knows: one of `KNOWLEDGE`.
        level: the observation level that it is shown.
        batched: False if it may keep state between calls, so that it must play one episode at a time.
        note: what a reader of its score should know.
    """

    knows = "local"
    level = "local"
    batched = True
    note = ""

    def __init__(self, config: CellConfig) -> None:
        self.config = config

    def play(self, game: Game) -> np.ndarray:
        """Checked joint actions, shape (B, K, L)."""
        raise NotImplementedError


class RowPolicy(Policy):
    """Decides for each UE from that UE's observation alone."""

    def act(self, rows: np.ndarray) -> np.ndarray:
        """Actions (M, K) for observations (M, F) of any M UEs."""
        raise NotImplementedError

    def play(self, game: Game) -> np.ndarray:
        rows = game.rows(self.level)
        cells, ues, size = rows.shape
        actions = check_action(self.act(rows.reshape(-1, size)), (cells * ues, self.config.num_cellular))
        return joint_from_rows(actions.reshape(cells, ues, -1))


class JointPolicy(Policy):
    """Decides for a whole cell from its joint observation."""

    knows = "global"

    def act(self, observations: np.ndarray) -> np.ndarray:
        """Actions (B, K * L) for joint observations (B, F)."""
        raise NotImplementedError

    def play(self, game: Game) -> np.ndarray:
        actions = check_action(self.act(game.joint(self.level)), (game.count, game.powers_w[0].size))
        return actions.reshape(game.powers_w.shape)


class GainsPolicy(Policy):
    """Solves for a whole cell from all its gains: the true ones for an oracle, else the known ones."""

    knows = "oracle"
    shown: np.ndarray | None = None

    def solve(self, gains: np.ndarray) -> np.ndarray:
        """Powers (B, K, L) in watts for gains (B, K, L, L)."""
        raise NotImplementedError

    def play(self, game: Game) -> np.ndarray:
        gains = game.gains if self.knows == "oracle" else game.known
        # A game never writes into its gains, so the same array means the same problem.
        if self.shown is not gains:
            self._actions = check_action(encode(self.config, self.solve(gains)), game.powers_w.shape)
            self.shown = gains
        return self._actions.copy()


class PerUE:
    """A user's function, marked as deciding for single UEs."""

    def __init__(self, function: Callable[[np.ndarray], Any], level: str) -> None:
        self.function, self.level = function, level


def per_ue(function: Callable[[np.ndarray], Any], observation: str = "local") -> PerUE:
    """Make a policy of a stateless function from UE observations (M, F) to their actions (M, K)."""
    return PerUE(function, check_choice("observation", observation, LEVELS))
