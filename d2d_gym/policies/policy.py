"""The three kinds of policy, by what they are shown."""

import copy
from typing import Self

import numpy as np

from d2d_gym.game.actions import Actions, encode
from d2d_gym.game.game import MAX_BATCH, Game
from d2d_gym.game.observations import LEVELS, Level, Observation
from d2d_gym.game.recordings import DropFingerprints
from d2d_gym.game.rules import GameSettings
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.network import network_of
from d2d_gym.support.errors import InputError

# The numbers of the UEs that a policy plays, if it is one of several.
Ues = np.ndarray | None
# What a policy may know, from least to most. An oracle has the true gains of the step that it plays.
KNOWLEDGE = ("nothing", *LEVELS, "oracle")


class MismatchError(InputError):
    """The policy is made for another kind of cell."""


class Policy:
    """Anything that picks the powers for a batch of drops of one `config`, under the `rules`.

    Attributes:
        knows: one of `KNOWLEDGE`.
        knows_checked: false if a user's code is handed the rows of several UEs, and could pool them.
        level: the observation that it is shown.
        ues: the UEs that it is asked about. A team ignores its answer for any other.
        actions: the kind of action that it answers in, which need not be the game's.
        max_batch: how many drops it should be given at a time.
        own: the UEs whose scores are its own, if it plays among opponents.
        fingerprints: the caller's drops that it learned from, if any.
        note: what a reader of its score should know.
    """

    knows, knows_checked = "local", True
    level: Level = "local"
    max_batch = MAX_BATCH
    own: np.ndarray | None = None
    fingerprints: DropFingerprints | None = None
    note = ""

    def __init__(self, config: CellConfig, rules: GameSettings) -> None:
        self.config, self.rules, self.network = config, rules, network_of(config)
        self.actions = Actions(self.network)
        self.ues = self.actions.everyone

    @property
    def levels(self) -> list[Level]:
        """All observations that are made for it."""
        return [self.level]

    def observer(self, game: Game) -> Observation:
        """Return the observation that it is shown in `game`."""
        return game.observer(self.level, self.rules.objective)

    def decide(self, game: Game) -> np.ndarray:
        """Return checked joint actions, shape (B, K, L)."""
        raise NotImplementedError

    def play(self, game: Game) -> np.ndarray:
        """Return the joint actions that are nearest to its decision, among those that the game offers."""
        return game.actions.nearest(self.decide(game))

    def clone(self) -> Self:
        """Return the same policy with a memory of its own, for a further game."""
        return copy.copy(self)

    def note_seen_drops(self, episodes: np.ndarray) -> None:
        """Note whether it has seen any of the recorded `episodes` that it is about to be scored on."""
        for note in self.fingerprints.among(episodes) if self.fingerprints else ():
            self.add_note(note)

    def note_mixed_rows(self) -> None:
        self.knows = "global"
        self.add_note(
            "its answer for a row depends on the other rows, and so on the batch; rows must not mix, so put "
            "batch norm in eval mode, or use per_agent"
        )

    def mark_unchecked(self, takes_all_agents: bool) -> None:
        """Record that its level of knowledge rests on the word of a user's code."""
        if len(self.ues) > 1 and self.knows != "global":
            self.knows_checked = False
            self.add_note(
                "it is handed all agents' rows, so its level of knowledge is not checked" * takes_all_agents
            )

    def review(self) -> None:
        """Bring `note` and `knows` up to date with what its play has shown."""

    def add_note(self, note: str) -> None:
        if note not in self.note:
            self.note = f"{self.note}; {note}" if self.note else note


class RowPolicy(Policy):
    """A policy that decides for each UE from that UE's observation alone.

    Attributes:
        reads_rows_alone: false if `decide` also gives each UE a memory or a random draw of its own.
    """

    reads_rows_alone = True

    def act(self, rows: np.ndarray) -> np.ndarray:
        """Return the actions of any M UEs, for their observations (M, F)."""
        raise NotImplementedError

    def answer(self, rows: np.ndarray) -> np.ndarray:
        """Call `act` on rows of shape (..., F), and check its result."""
        flat = rows.reshape(-1, rows.shape[-1])
        own = self.act(flat)  # first, as a user's integer answers switch `actions` to a menu
        shape = self.actions.ue_shape
        return self.actions.check(own, flat.shape[:1] + shape).reshape(rows.shape[:-1] + shape)

    def decide(self, game: Game) -> np.ndarray:
        rows = game.rows(self.observer(game))
        own = self.answer(rows if len(self.ues) == rows.shape[1] else rows[:, self.ues])
        return self.actions.from_ues(own, self.ues)


class JointPolicy(Policy):
    """A policy that decides for all UEs from their joint observation."""

    knows = "global"

    def act(self, observations: np.ndarray) -> np.ndarray:
        """Return the actions for B joint observations (B, F)."""
        raise NotImplementedError

    def answer(self, observations: np.ndarray) -> np.ndarray:
        """Call `act`, and return its result as checked joint actions."""
        own, shape = self.act(observations), (len(observations), *self.actions.flat_shape)
        joint = self.actions.from_flat(self.actions.check(own, shape))
        return joint.reshape(-1, *self.config.powers_shape)

    def decide(self, game: Game) -> np.ndarray:
        return self.answer(self.observer(game).joint(game.state))


class GainsPolicy(Policy):
    """A policy that solves for all UEs from all gains: the true ones for an oracle, else the known ones.

    Attributes:
        plays_any_game: whether it can play with queues, and beside fixed UEs.
        warms_up: whether it is tried once before it is timed, so that its code is loaded.
    """

    knows = "oracle"
    plays_any_game, warms_up = False, True
    shown: np.ndarray | None = None

    def __init__(self, config: CellConfig, rules: GameSettings) -> None:
        super().__init__(config, rules)
        if rules.has_queues and not self.plays_any_game:
            raise MismatchError(
                "this policy solves for UEs that always have data, so it cannot play under traffic; choose "
                'nash or lookahead, or set traffic="full-buffer".'
            )
        if config.fixed_cellular and not self.plays_any_game:
            raise MismatchError(
                "this policy picks the powers of all UEs, but the cellular ones are fixed; choose nash, or "
                "set fixed_cellular=false."
            )

    def solve(self, gains: np.ndarray) -> np.ndarray:
        """Return powers (B, K, L) in watts for gains (B, K, L, L)."""
        raise NotImplementedError

    def decide(self, game: Game) -> np.ndarray:
        state = game.state
        gains = state.channel.gains if self.knows == "oracle" else state.channel.known
        # A game never writes into its gains, so the same array means the same problem, unless queues differ.
        if self.shown is not gains or state.traffic.has_queues:
            self._joint = self.actions.check(encode(self.network, self.solve(gains)), state.powers_w.shape)
            self.shown = gains
        return self._joint.copy()
