"""Users' models and functions as policies that read the game directly, without any wrapper."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, Self

import numpy as np

from d2d_gym.game.actions import Actions
from d2d_gym.game.game import Game
from d2d_gym.game.observations import Level
from d2d_gym.game.settings import GameSettings
from d2d_gym.policies.actor import Actor, Tally
from d2d_gym.policies.loops import by_name
from d2d_gym.policies.policy import JointPolicy, Policy, RowPolicy
from d2d_gym.radio.config import CellConfig
from d2d_gym.support.errors import InputError


class UserPolicy(Policy):
    """Subclasses say how many observations `actor` is given in a call.

    Attributes:
        menu: what integer answers stand for in a continuous game, if anything.
        starts: for each cell or observation, whether it begins an episode.
    """

    def __init__(
        self, config: CellConfig, rules: GameSettings, actor: Actor, level: Level, ues: np.ndarray | None
    ) -> None:
        super().__init__(config, rules)
        self.actor, self.level, self.actions = actor, level, rules.actions_in(self.network)
        self.ues = self.ues if ues is None else ues
        self._per_ue = isinstance(self, RowPolicy)
        self.knows = level if self._per_ue and isinstance(level, str) else "global"
        self.menu: Actions | None = None
        self.starts: np.ndarray | None = None
        self._actors, self._tally = [actor], Tally()

    def decide(self, game: Game) -> np.ndarray:
        self.starts = game.steps == 0
        return super().decide(game)

    def another(self) -> Self:
        other = super().another()
        other.actor = self.actor.another()
        other._actors = [other.actor]
        return other

    def _actor_for(self, slot: int, first: bool) -> Actor:
        """Each slot, which is a UE, a cell or a whole batch, has a memory of its own."""
        while self.actor.remembers and len(self._actors) <= slot:
            self._actors.append(self.actor.another())
        actor = self._actors[slot * self.actor.remembers]
        if first:
            actor.begin()
        return actor

    def _starts(self, count: int) -> np.ndarray:
        starts = np.zeros(1, bool) if self.starts is None else self.starts
        return np.repeat(starts, count // len(starts))

    def _checked(self, answer: Any, *lead: int) -> np.ndarray:
        """`lead` actions. Integers, one per UE, are choices from the menu."""
        choices = lead if self._per_ue else (*lead, self.config.num_ues)
        if not len(self.actions.menu) and _are_integers(answer, choices):
            if self.menu is not None:
                self.actions = self.menu
            elif self._per_ue or choices[-1:] != self.actions.flat_shape:
                raise InputError(
                    "The policy answers with integers, but this game has no menu; score it with "
                    'action="discrete", or on its env with DiscreteActions.'
                )
        if not len(self.actions.menu):
            self._tally.add(answer)
        shape = self.actions.ue_shape if self._per_ue else self.actions.flat_shape
        return self.actions.check(answer, (*lead, *shape))

    def review(self) -> None:
        self.add_note(self._tally.note)


def _are_integers(answer: Any, shape: tuple[int, ...]) -> bool:
    try:
        array = np.asarray(answer)
    except (TypeError, ValueError):
        return False
    return array.dtype.kind in "iu" and array.shape == shape


class _Batched(UserPolicy):
    """One call for all observations, after `prepare`."""

    prepare: Callable[[np.ndarray], np.ndarray] = staticmethod(np.asarray)
    _sample: np.ndarray | None = None

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        if self.actor.resets:
            self.max_batch = 1

    def act(self, observations: np.ndarray) -> np.ndarray:
        self._sample, starts = observations[: 8 * len(self.ues)].copy(), self._starts(len(observations))
        actor = self._actor_for(0, bool(starts.all()))
        return self._checked(actor(self.prepare(observations), starts), len(observations))

    def review(self) -> None:
        super().review()
        with suppress(Exception):  # the probe is ours, so its failure is not the policy's
            if self._mixes_rows():
                self.knows = "global"
                self.add_note(
                    "its answer for a row depends on the other rows, and so on the batch; rows must not mix, "
                    "so put batch norm in eval mode, or use per_agent"
                )

    def _mixes_rows(self) -> bool:
        """Asked after scoring, since further calls would move a policy's own random numbers on."""
        if self._sample is None or self.actor.resets:
            return False
        altered = self._sample.copy()
        altered[1::2] = altered[0]

        def even_rows(observations: np.ndarray) -> np.ndarray:
            actor = Actor(self.actor.source, self.actor.deterministic)
            answer = actor(self.prepare(observations.copy()), np.ones(len(observations), bool))
            return np.array(answer, float)[::2]

        before, after, again = map(even_rows, (self._sample, altered, self._sample))
        return np.array_equal(before, again) and not np.allclose(before, after, 0, 1e-5)


class _Singly(UserPolicy):
    """One observation at a time, episode by episode."""

    max_batch = 1

    def act(self, observations: np.ndarray) -> np.ndarray:
        starts = self._starts(len(observations))
        return np.array(
            [
                self._checked(self._actor_for(slot, starts[slot])(observation, starts[slot, None]))
                for slot, observation in enumerate(observations)
            ]
        )


class RowsAtOnce(_Batched, RowPolicy):
    pass


class CellsAtOnce(_Batched, JointPolicy):
    pass


class RowByRow(_Singly, RowPolicy):
    pass


class CellByCell(_Singly, JointPolicy):
    pass


class AgentsByName(UserPolicy, RowPolicy):
    """One dict of observations for each cell."""

    max_batch = 1

    def act(self, rows: np.ndarray) -> np.ndarray:
        names, actions = [self.config.ue_names[ue] for ue in self.ues], []
        cells = rows.reshape(-1, len(names), rows.shape[-1])
        for slot, (cell, first) in enumerate(zip(cells, self._starts(len(cells)), strict=True)):
            answers = by_name(self._actor_for(slot, first), dict(zip(names, cell, strict=True)), first)
            for name, answer in zip(names, answers, strict=True):
                try:
                    actions.append(self._checked(answer))
                except InputError as error:
                    raise InputError(f"{name}: {error}") from None
        return np.array(actions)
