"""The three kinds of policy, by what they are shown."""

import copy
from collections.abc import Iterator, Mapping
from types import MappingProxyType
from typing import Any, ClassVar, Self

import numpy as np

from d2d_gym.game.actions import Actions, encode
from d2d_gym.game.features import Features
from d2d_gym.game.game import MAX_BATCH, Game
from d2d_gym.game.observations import Level, Observation
from d2d_gym.game.parts import features_of, parts_of
from d2d_gym.game.recordings import DropFingerprints
from d2d_gym.game.rules import GameSettings
from d2d_gym.game.state import State
from d2d_gym.policies.origin import Origin
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.network import network_of
from d2d_gym.support.errors import InputError

# The numbers of the UEs that a policy plays, if it is one of several.
Ues = np.ndarray | None


class MismatchError(InputError):
    """The policy is made for another kind of cell."""


class Policy:
    """Anything that picks the powers for a batch of drops of one `config`, under the `rules`.

    Attributes:
        knows: one of `KNOWLEDGE`.
        knows_checked: false if a user's code is handed the rows of several UEs, and could pool them.
        level, part_features: the observation that it is shown, and the features of the parts in that.
        parts: those of the game that it is made for.
        ues: the UEs that it is asked about. A team ignores its answer for any other.
        actions: the kind of action that it answers in, which need not be the game's.
        max_batch: how many drops it should be given at a time.
        own: the UEs whose scores are its own, if it plays among opponents.
        fingerprints: the caller's drops that it learned from, if any.
        origin: how it was made.
        settings: the numbers that were tuned for it, if any.
        note: what a reader of its score should know.
    """

    knows = "local"
    knows_checked = True
    level: Level = "local"
    max_batch = MAX_BATCH
    own: np.ndarray | None = None
    fingerprints: DropFingerprints | None = None
    origin = Origin()
    settings: Mapping[str, float] = MappingProxyType({})
    note = ""
    # The setting of each part that it cannot play without, and what to say if that is off.
    _needs: ClassVar[Mapping[str, str]] = {}

    def __init__(self, config: CellConfig, rules: GameSettings) -> None:
        self.config = config
        self.rules = rules
        self.network = network_of(config)
        self.actions = Actions(self.network)
        self.ues = self.actions.everyone
        self.parts = parts_of(config, rules)
        self.part_features = features_of(self.parts)
        for setting, message in self._needs.items():
            if all(part.setting != setting for part in self.parts):
                raise MismatchError(message)

    @property
    def levels(self) -> list[Level]:
        """All observations that are made for it."""
        return [self.level]

    @property
    def decides_from_gains(self) -> bool:
        """Whether its move follows from the gains and the terms of one step alone."""
        return False

    def observer(self, game: Game) -> Observation:
        """Return the observation that it is shown in `game`."""
        return game.observer(self.level, self.rules.objective, self.part_features)

    def observe_only(self, part_features: tuple[str, ...]) -> None:
        """Show it only these features of the parts, and note the parts that it then cannot see."""
        self.part_features = part_features
        if unseen := [part.setting for part in self.parts if part.marker not in part_features]:
            self.add_note(f"it learned without {' and '.join(unseen)}, and does not observe that")

    def read(self, rows: np.ndarray) -> Features:
        """Return a reader of rows (..., F) of its own observation."""
        return Features(rows, len(self.network.links), self.part_features)

    def decide(self, game: Game) -> np.ndarray:
        """Return checked joint actions, shape (B, K, L)."""
        raise NotImplementedError

    def play(self, game: Game) -> np.ndarray:
        """Return the joint actions that are nearest to its decision, among those that the game offers."""
        return game.nearest(self.decide(game))

    def clone(self) -> Self:
        """Return the same policy with a memory of its own, for a further game."""
        return copy.copy(self)

    def close(self) -> None:
        """Let go of what it holds for an episode that is not over."""

    def leaves(self) -> Iterator[tuple["Policy", np.ndarray]]:
        """Yield each policy in it that is not a team, with the UEs that it plays."""
        yield self, self.ues

    def note_other_objective(self, scored: str) -> None:
        """Note if it was trained for another objective than the `scored` one."""
        if (aim := self.origin.trained_for) not in (None, scored):
            self.add_note(f"trained for {aim}, not for {scored}")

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
            if takes_all_agents:
                self.add_note("it is handed all agents' rows, so its level of knowledge is not checked")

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
        shape = self.actions.ue_shape
        return self.actions.check(self.act(flat), flat.shape[:1] + shape).reshape(rows.shape[:-1] + shape)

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
        own = self.act(observations)
        shape = (len(observations), *self.actions.flat_shape)
        joint = self.actions.from_flat(self.actions.check(own, shape))
        return joint.reshape(-1, *self.config.powers_shape)

    def decide(self, game: Game) -> np.ndarray:
        return self.answer(self.observer(game).joint(game.state))


class GainsPolicy(Policy):
    """A policy that solves for all UEs from all gains: the true ones for an oracle, else the known ones.

    Attributes:
        plays_any_game: whether it can play with any part, and beside fixed UEs.
        remembers: whether it may answer otherwise when it meets the same problem again.
        warms_up: whether it is tried once before it is timed, so that its code is loaded.
    """

    knows = "oracle"
    plays_any_game = False
    warms_up = True
    remembers = False
    shown: np.ndarray | None = None
    _solved_for: Any = None

    def __init__(self, config: CellConfig, rules: GameSettings) -> None:
        super().__init__(config, rules)
        for part in self.parts:
            if not (part.is_optional or self.plays_any_game):
                usual = getattr(GameSettings, part.setting)
                raise MismatchError(
                    f"this policy solves each step by itself, so it cannot play under {part.setting}; choose "
                    f'nash or a local rule, or set {part.setting}="{usual}".'
                )
        if config.fixed_cellular and not self.plays_any_game:
            raise MismatchError(
                "this policy picks the powers of all UEs, but the cellular ones are fixed; choose nash, or "
                "set fixed_cellular=false."
            )

    @property
    def decides_from_gains(self) -> bool:
        return not self.remembers

    def solve(self, gains: np.ndarray) -> np.ndarray:
        """Return powers (B, K, L) in watts for gains (B, K, L, L)."""
        raise NotImplementedError

    def solve_for(self, gains: np.ndarray, ues: np.ndarray) -> np.ndarray:
        """Do as `solve` does, for the UEs (B, U) of `Game.present_ues`.

        By default it only leaves out those that cannot send. The game holds the others to their limits.
        """
        can_send = (ues["max_power_w"] > 0).take(self.network.links["owner"], axis=1)
        return self.solve(gains * can_send[..., None])

    def gains_in(self, state: State) -> np.ndarray:
        return state.channel.gains if self.knows == "oracle" else state.channel.known

    def decide(self, game: Game) -> np.ndarray:
        state = game.state
        gains = self.gains_in(state)
        ues = game.present_ues(state) if state.parts else None
        # A game never writes into its gains, so the same array means the same gains.
        if self.shown is not gains or (ues is not None and not np.array_equal(ues, self._solved_for)):
            powers_w = self.solve(gains) if ues is None else self.solve_for(gains, ues)
            self._joint = self.actions.check(encode(self.network, powers_w), state.powers_w.shape)
            self.shown = gains
            self._solved_for = ues
        return self._joint.copy()
