"""Users' models and functions as policies that read the game directly, without any wrapper."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np

from d2d_gym.game.game import Game
from d2d_gym.game.observations import Level
from d2d_gym.game.rules import GameSettings
from d2d_gym.policies.actor import Actor, Tally, as_numpy, first_of_pair, in_order
from d2d_gym.policies.policy import JointPolicy, Policy, RowPolicy, Ues
from d2d_gym.radio.config import CellConfig
from d2d_gym.support.errors import InputError


class UserPolicy(Policy):
    """A user's `actor` as a policy. Subclasses say how many observations it is given in a call.

    Attributes:
        view: the env that the user gave beside it. It shows the scored drop while the actor runs.
        prepare: is applied to the observations first, as a `VecNormalize` would be.
        starts: for each drop or observation, whether it begins an episode.
    """

    view: Any = None
    prepare: Callable[[np.ndarray], np.ndarray] = staticmethod(np.asarray)
    unbatched = False

    def __init__(self, config: CellConfig, rules: GameSettings, actor: Actor, level: Level, ues: Ues) -> None:
        super().__init__(config, rules)
        self.actor = actor
        self.level = level
        self.actions = rules.actions_in(self.network)
        self._per_ue = isinstance(self, RowPolicy)
        self.ues = ues if ues is not None and self._per_ue else self.ues
        self.knows = level if self._per_ue and isinstance(level, str) else "global"
        self.starts: np.ndarray | None = None
        self._actors = [actor]
        self._tally = Tally()
        if actor.is_users:
            self.mark_unchecked(isinstance(self, AgentsByName))

    def decide(self, game: Game) -> np.ndarray:
        self.starts = game.steps == 0
        if self.view is None or game.count > 1:
            return super().decide(game)
        own = self.view._game
        self.view._game = game
        try:
            return super().decide(game)
        finally:
            self.view._game = own

    def clone(self) -> Self:
        other = super().clone()
        other.actor = self.actor.clone()
        other._actors = [other.actor]
        return other

    def _actor_for(self, slot: int, first: bool) -> Actor:
        """Return the actor of a slot, which is a UE, a drop or a whole batch. Each has its own memory."""
        while self.actor.remembers and len(self._actors) <= slot:
            self._actors.append(self.actor.clone())
        actor = self._actors[slot * self.actor.remembers]
        if first:
            actor.begin()
        return actor

    def _starts(self, count: int) -> np.ndarray:
        starts = np.zeros(1, bool) if self.starts is None else self.starts
        return np.repeat(starts, count // len(starts))

    def _checked(self, answer: Any, *lead: int) -> np.ndarray:
        """Return an answer as checked actions with the leading axes `lead`. Integers are discrete choices."""
        answer = as_numpy(first_of_pair(answer))
        choices = lead if self._per_ue else (*lead, self.config.num_agents)
        if not len(self.actions.menu):
            # With one channel, continuous joint actions have the shape of discrete ones.
            if _are_integers(answer, choices) and (self._per_ue or choices[-1:] != self.actions.flat_shape):
                raise InputError(
                    "The policy answers with integers, but this game has continuous actions; score it with "
                    'action="discrete".'
                )
            self._tally.add(answer)
        shape = self.actions.ue_shape if self._per_ue else self.actions.flat_shape
        return self.actions.check(answer, (*lead, *shape))

    def review(self) -> None:
        self.add_note(self._tally.range_note)
        self.add_note(self._tally.on_off_note)


def _are_integers(answer: Any, shape: tuple[int, ...]) -> bool:
    try:
        array = np.asarray(answer)
    except (TypeError, ValueError):
        return False
    return array.dtype.kind in "iu" and array.shape == shape


class _Batched(UserPolicy):
    """Calls the actor once for all observations or, if `unbatched`, with the only one by itself."""

    _sample: np.ndarray | None = None

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        if self.actor.resets:
            self.max_batch = 1

    def act(self, observations: np.ndarray) -> np.ndarray:
        self._sample = observations[: 8 * len(self.ues)].copy()
        starts = self._starts(len(observations))
        actor = self._actor_for(0, bool(starts.all()))
        if self.unbatched:
            return self._checked(actor(self.prepare(observations)[0], starts))[None]
        return self._checked(actor(self.prepare(observations), starts), len(observations))

    def review(self) -> None:
        super().review()
        if not self.unbatched and self.actor.mixes_rows(self._sample, self.prepare):
            self.note_mixed_rows()


class _Singly(UserPolicy):
    """Calls the actor with one observation at a time, episode by episode."""

    max_batch = 1

    def act(self, observations: np.ndarray) -> np.ndarray:
        starts = self._starts(len(observations))
        actors = [self._actor_for(slot, first) for slot, first in enumerate(starts)]
        return np.array([self._checked(a(observations[i], starts[i, None])) for i, a in enumerate(actors)])


class RowBatch(_Batched, RowPolicy):
    """A policy that is called once for a whole batch."""


class JointBatch(_Batched, JointPolicy):
    """A policy that is called once for a whole batch."""


class SingleRows(_Singly, RowPolicy):
    """A policy that is called once for each observation."""


class SingleJoint(_Singly, JointPolicy):
    """A policy that is called once for each observation."""


class AgentsByName(UserPolicy, RowPolicy):
    """A policy that is called with one dict of observations for each drop."""

    max_batch = 1

    def act(self, rows: np.ndarray) -> np.ndarray:
        names = [self.config.ue_names[ue] for ue in self.ues]
        actions = []
        drops = rows.reshape(-1, len(names), rows.shape[-1])
        for slot, (drop, first) in enumerate(zip(drops, self._starts(len(drops)), strict=True)):
            answers = self._actor_for(slot, first)(dict(zip(names, drop, strict=True)), np.array([first]))
            for name, answer in zip(names, in_order(answers, names), strict=True):
                try:
                    actions.append(self._checked(answer))
                except InputError as error:
                    raise InputError(f"{name}: {error}") from None
        return np.array(actions)
