"""The base class of policies, and its two kinds: those that read observations, and those that read gains."""

import copy
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from types import MappingProxyType
from typing import Any, ClassVar, Self

import numpy as np

from d2d_gym.game.actions import Actions, encode
from d2d_gym.game.features import Column, Features
from d2d_gym.game.game import MAX_BATCH, Game
from d2d_gym.game.observations import Level, Observation
from d2d_gym.game.parts import features_of, parts_of
from d2d_gym.game.recordings import DropFingerprints
from d2d_gym.game.rules import GameSettings
from d2d_gym.game.scenario import Scenario
from d2d_gym.game.state import State
from d2d_gym.policies.origin import Origin
from d2d_gym.radio.network import network_of
from d2d_gym.support.errors import InputError
from d2d_gym.support.eval_mode import EvalMode

# The numbers of the UEs that a policy plays, if it is one of several.
Ues = np.ndarray | None


class MismatchError(InputError):
    """The policy is made for another kind of cell."""


class Policy:
    """Anything that picks the powers for a batch of drops of one scenario.

    Attributes:
        knows: one of `KNOWLEDGE`.
        knows_checked: false if a user's code is handed the rows of several UEs, and could pool them.
        holds_env: whether a user's code has the environment that it is scored in. It could then learn
            anything, for example by stepping a copy, so its level of knowledge is never listed as checked.
        runs_users_code: whether it calls a user's function, model or loop.
        runs_loop: whether it, or a member of its team, steps a user's environment.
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
    holds_env = False
    runs_users_code = False
    runs_loop = False
    level: Level = "local"
    max_batch = MAX_BATCH
    own: np.ndarray | None = None
    fingerprints: DropFingerprints | None = None
    origin = Origin()
    settings: Mapping[str, float] = MappingProxyType({})
    note = ""
    # The setting of each part that it cannot play without, and what to say if that is off.
    _needs: ClassVar[Mapping[str, str]] = {}

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.config = scenario.config
        self.rules = scenario.rules
        self.network = network_of(scenario.config)
        self.actions = Actions(self.network)
        self.ues = self.actions.everyone
        self.parts = parts_of(scenario)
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

    @cached_property
    def _eval_mode(self) -> EvalMode:
        return EvalMode()

    def eval_mode(self) -> AbstractContextManager[None]:
        """Return a context in which any torch module of the user's runs in eval mode."""
        return self._eval_mode if self.runs_users_code else nullcontext()

    def observer(self, game: Game) -> Observation:
        """Return the observation that it is shown in `game`."""
        return game.observer(self.level, self.rules.objective, self.part_features)

    def observe_only(self, part_features: tuple[Column, ...]) -> None:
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
            "its answer for a row depends on the other rows, and so on the batch; rows must not mix, so use "
            "running statistics in any normalisation, or use per_agent"
        )

    def mark_unchecked(self, takes_all_agents: bool) -> None:
        """Mark its level of knowledge as unverified, if a user's code sees several UEs' observations."""
        if len(self.ues) > 1 and self.knows != "global":
            self.knows_checked = False
            if takes_all_agents:
                self.add_note("it is handed all agents' rows, so its level of knowledge is not checked")

    def review(self) -> None:
        """Bring `note` and `knows` up to date with what its play has shown."""

    def add_note(self, note: str) -> None:
        if note not in self.note:
            self.note = f"{self.note}; {note}" if self.note else note


class ObservationPolicy(Policy):
    """A policy that maps observations to actions.

    Attributes:
        per_ue: whether it decides for each UE from that UE's observation, or for all from the joint one.
        reads_rows_alone: false if `decide` also gives each UE a memory or a random draw of its own.
    """

    per_ue = True
    reads_rows_alone = True

    def act(self, observations: np.ndarray) -> np.ndarray:
        """Return the actions for M observations (M, F), each of one UE or of one whole cell."""
        raise NotImplementedError

    def answer(self, observations: np.ndarray) -> np.ndarray:
        """Call `act` on observations (..., F). Return the UEs' checked actions, or joint ones (B, K, L)."""
        flat = observations.reshape(-1, observations.shape[-1])
        shape = self.actions.ue_shape if self.per_ue else self.actions.flat_shape
        actions = self.actions.check(self.act(flat), flat.shape[:1] + shape)
        if self.per_ue:
            return actions.reshape(observations.shape[:-1] + shape)
        return self.actions.from_flat(actions).reshape(-1, *self.config.powers_shape)

    def decide(self, game: Game) -> np.ndarray:
        if not self.per_ue:
            return self.answer(self.observer(game).joint(game.state))
        rows = game.rows(self.observer(game))
        actions = self.answer(rows if len(self.ues) == rows.shape[1] else rows[:, self.ues])
        return self.actions.from_ues(actions, self.ues)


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

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        for part in self.parts:
            if not (part.is_optional or self.plays_any_game):
                usual = getattr(GameSettings, part.setting)
                raise MismatchError(
                    f"this policy solves each step by itself, so it cannot play under {part.setting}; choose "
                    f'nash or a local rule, or set {part.setting}="{usual}".'
                )
        if scenario.config.fixed_cellular and not self.plays_any_game:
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
