"""A user's model or function as a policy that reads the game directly, without any wrapper."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np

from d2d_gym.game.game import Game
from d2d_gym.game.observations import Level
from d2d_gym.game.scenario import Scenario
from d2d_gym.policies.actor import Actor, Form, Tally, first_of_pair, in_order
from d2d_gym.policies.policy import ObservationPolicy, Ues
from d2d_gym.radio.arrays import as_numpy
from d2d_gym.support.errors import InputError


class UserPolicy(ObservationPolicy):
    """The adapter from observations to a user's `actor`, which is called in the given `form`.

    Attributes:
        view: the environment that the user passed beside it. It shows the scored drop while the actor runs.
        prepare: is applied to the observations first, as a `VecNormalize` would be.
        starts: for each drop or observation, whether it begins an episode.
    """

    view: Any = None
    prepare: Callable[[np.ndarray], np.ndarray] = staticmethod(np.asarray)
    starts: np.ndarray | None = None
    _sample: np.ndarray | None = None

    def __init__(
        self, scenario: Scenario, actor: Actor, level: Level, ues: Ues, form: Form, per_ue: bool = True
    ) -> None:
        super().__init__(scenario)
        self.actor = actor
        self.level = level
        self.form = form
        self.per_ue = per_ue
        self.actions = scenario.rules.actions_in(self.network)
        self.ues = ues if ues is not None and per_ue else self.ues
        self.knows = level if per_ue and isinstance(level, str) else "global"
        self.runs_users_code = actor.is_users
        self._actors = [actor]
        self._tally = Tally()
        if form is not Form.BATCH or actor.resets:
            self.max_batch = 1
        if actor.is_users:
            self.mark_unchecked(form is Form.BY_AGENT)

    def decide(self, game: Game) -> np.ndarray:
        self.starts = game.steps == 0
        if self.view is None or game.count > 1:
            return super().decide(game)
        view_game = self.view._game
        self.view._game = game
        try:
            return super().decide(game)
        finally:
            self.view._game = view_game

    def act(self, observations: np.ndarray) -> np.ndarray:
        starts = np.zeros(1, bool) if self.starts is None else self.starts
        starts = np.repeat(starts, len(observations) // len(starts))
        if self.form is Form.BATCH:
            self._sample = observations[: 8 * len(self.ues)].copy()
            actor = self._actor_for(0, bool(starts.all()))
            return self._checked(actor(self.prepare(observations), starts), len(observations))
        observations = self.prepare(observations)
        if self.form is Form.SINGLE:
            actors = [self._actor_for(slot, first) for slot, first in enumerate(starts)]
            return np.array(
                [self._checked(a(observations[i], starts[i, None])) for i, a in enumerate(actors)]
            )
        names = [self.config.ue_names[ue] for ue in self.ues]
        actions = []
        for slot, drop in enumerate(observations.reshape(-1, len(names), observations.shape[-1])):
            first = starts[slot * len(names), None]
            answers = self._actor_for(slot, first[0])(dict(zip(names, drop, strict=True)), first)
            for name, answer in zip(names, in_order(answers, names), strict=True):
                try:
                    actions.append(self._checked(answer))
                except InputError as error:
                    raise InputError(f"{name}: {error}") from None
        return np.array(actions)

    def clone(self) -> Self:
        other = super().clone()
        other.actor = self.actor.clone()
        other._actors = [other.actor]
        return other

    def _actor_for(self, slot: int, first: bool) -> Actor:
        """Return the actor for a slot, which is a UE, a drop or a batch. Each has a separate memory."""
        while self.actor.remembers and len(self._actors) <= slot:
            self._actors.append(self.actor.clone())
        actor = self._actors[slot * self.actor.remembers]
        if first:
            actor.begin()
        return actor

    def _checked(self, answer: Any, *lead: int) -> np.ndarray:
        """Return an answer as checked actions with the leading axes `lead`. Integers are discrete choices."""
        answer = as_numpy(first_of_pair(answer))
        choices = lead if self.per_ue else (*lead, self.config.num_agents)
        if not len(self.actions.menu):
            # With one channel, continuous joint actions have the shape of discrete ones.
            if _are_integers(answer, choices) and (self.per_ue or choices[-1:] != self.actions.flat_shape):
                raise InputError(
                    "The policy answers with integers, but this game has continuous actions; score it with "
                    'action="discrete".'
                )
            self._tally.add(answer)
        shape = self.actions.ue_shape if self.per_ue else self.actions.flat_shape
        return self.actions.check(answer, (*lead, *shape))

    def review(self) -> None:
        self.add_note(self._tally.range_note)
        self.add_note(self._tally.on_off_note)
        if self.actor.mixes_rows(self._sample, self.prepare):
            self.note_mixed_rows()


def _are_integers(answer: Any, shape: tuple[int, ...]) -> bool:
    try:
        array = np.asarray(answer)
    except (TypeError, ValueError):
        return False
    return array.dtype.kind in "iu" and array.shape == shape
