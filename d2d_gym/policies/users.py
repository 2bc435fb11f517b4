"""A user's model or function as a policy that reads the game directly, without any wrapper."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np

from d2d_gym.game.controlled_actions import CONTROLLER, ControlledActions
from d2d_gym.game.game import Game
from d2d_gym.game.observations import Level
from d2d_gym.game.parts import actions_of
from d2d_gym.game.scenario import Scenario
from d2d_gym.policies.actor import Actor, Form, Tally, first_of_pair, in_order
from d2d_gym.policies.policy import ObservationPolicy, Ues
from d2d_gym.radio.arrays import as_numpy
from d2d_gym.support.errors import InputError


class UserPolicy(ObservationPolicy):
    """The adapter from observations to a user's `actor`, which is called in the given `form`.

    Attributes:
        innermost: the environment that the user passed, if any. It shows the scored drop while `actor` runs.
        prepare: preprocesses the observations, as a `VecNormalize` would.
        starts: for each drop or observation, whether it begins an episode.
    """

    sets_only_powers = False
    innermost: Any = None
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
        self.actions = actions_of(scenario)
        self.ues = ues if ues is not None and per_ue else self.ues
        self.knows = level if per_ue and isinstance(level, str) else "global"
        self.runs_users_code = actor.is_users
        self._actors = [actor]
        self._tally = Tally()
        if form is not Form.BATCH or actor.resets:
            self.max_batch = 1
        if actor.is_users:
            self.mark_unchecked(form is Form.BY_AGENT)

    @property
    def can_be_asked_twice(self) -> bool:
        return self.form is Form.BATCH and not self.actor.remembers

    def decide(self, game: Game) -> np.ndarray:
        self.starts = game.steps == 0
        if self.innermost is None or game.count > 1:
            return self._decide(game)
        original_game = self.innermost._game
        self.innermost._game = game
        try:
            return self._decide(game)
        finally:
            self.innermost._game = original_game

    def _decide(self, game: Game) -> np.ndarray:
        return super().decide(game)

    def act(self, observations: np.ndarray) -> np.ndarray:
        starts = np.zeros(1, bool) if self.starts is None else self.starts
        starts = np.repeat(starts, len(observations) // len(starts))
        if self.form is Form.BATCH:
            self._sample = observations[: 8 * len(self.ues)].copy()
            actor = self._actor_for(0, bool(starts.all()))
            return self._checked(actor(self.prepare(observations), starts), len(observations))
        observations = self.prepare(observations)
        actors = [self._actor_for(slot, first) for slot, first in enumerate(starts)]
        return np.array([self._checked(a(observations[i], starts[i, None])) for i, a in enumerate(actors)])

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

    def _checked(self, output: Any, *lead: int) -> np.ndarray:
        """Return an output as validated actions with leading axes `lead`. Integers are discrete actions."""
        output = as_numpy(first_of_pair(output))
        choices = lead if self.per_ue else (*lead, self.config.num_agents)
        if not len(self.actions.discrete_levels):
            # With one channel, continuous joint actions have the shape of discrete ones.
            if _are_integers(output, choices) and (self.per_ue or choices[-1:] != self.actions.flat_shape):
                raise InputError(
                    "The policy returned integers, but this scenario has continuous actions. Score it with "
                    'action="discrete".'
                )
            self._tally.add(output)
        shape = self.actions.ue_shape if self.per_ue else self.actions.flat_shape
        return self.actions.check(output, (*lead, *shape))

    def review(self) -> None:
        self.add_note(self._tally.range_note)
        self.add_note(self._tally.on_off_note)
        if self.actor.mixes_batch(self._sample, self.prepare):
            self.note_mixed_batch()


class PerAgentPolicy(UserPolicy):
    """The adapter for a function of PettingZoo's dicts. It also acts for a controller assigned to it."""

    _asks_controller = False

    def __init__(self, scenario: Scenario, actor: Actor, level: Level, ues: Ues) -> None:
        super().__init__(scenario, actor, level, ues, Form.BY_AGENT)
        self._names = [self.config.ue_names[ue] for ue in self.ues]

    def decide_with_controls(self, game: Game, mask: np.ndarray | None = None) -> np.ndarray:
        if isinstance(actions := self.actions, ControlledActions) and actions.has_controller:
            self._asks_controller = mask is None or bool(actions.entries_in(mask).any())
        return super().decide_with_controls(game, mask)

    def _agent_actions(self, slot: int, observations: dict[str, np.ndarray], check: Any) -> list[np.ndarray]:
        """Return each agent's validated action in one drop. `check` validates the controller's action."""
        first = np.zeros(1, bool) if self.starts is None else self.starts[slot % len(self.starts), None]
        outputs = in_order(self._actor_for(slot, first[0])(observations, first), observations)
        actions = []
        for name, output in zip(observations, outputs, strict=True):
            try:
                actions.append(check(as_numpy(output)) if name == CONTROLLER else self._checked(output))
            except InputError as error:
                raise InputError(f"{name}: {error}") from None
        return actions

    def act(self, observations: np.ndarray) -> np.ndarray:
        drops = observations.reshape(-1, len(self._names), observations.shape[-1])
        by_name = (dict(zip(self._names, drop, strict=True)) for drop in drops)
        return np.concatenate([self._agent_actions(slot, each, None) for slot, each in enumerate(by_name)])

    def _decide(self, game: Game) -> np.ndarray:
        if not (self._asks_controller and isinstance(actions := self.actions, ControlledActions)):
            return super()._decide(game)
        ue_observations = game.ue_observations(self.observer(game))[:, self.ues]
        joint = np.tile(actions.idle, (game.count, 1, 1))
        for slot, controller_obs in enumerate(game.state.parts[-1].controller_observations()):
            observations = dict(zip(self._names, ue_observations[slot], strict=True)) | {
                CONTROLLER: controller_obs
            }
            *ue_actions, entries = self._agent_actions(slot, observations, actions.from_controller)
            joint[slot] = actions.joined(
                actions.from_ues(np.array(ue_actions), self.ues) if ue_actions else joint[slot], entries
            )
        return joint


class ControllerPolicy(UserPolicy):
    """The adapter for a function or a model that maps the controller's observation to its action."""

    def __init__(self, scenario: Scenario, actor: Actor) -> None:
        super().__init__(scenario, actor, "local", np.empty(0, np.int64), Form.SINGLE)

    def _decide(self, game: Game) -> np.ndarray:
        actions = game.controls
        assert actions is not None
        starts = game.steps == 0
        entries = []
        for slot, observation in enumerate(game.state.parts[-1].controller_observations()):
            output = self._actor_for(slot, starts[slot])(observation, starts[slot, None])
            entries.append(actions.from_controller(as_numpy(first_of_pair(output))))
        return actions.joined(np.tile(actions.idle, (game.count, 1, 1)), entries)


def _are_integers(output: Any, shape: tuple[int, ...]) -> bool:
    try:
        array = np.asarray(output)
    except (TypeError, ValueError):
        return False
    return array.dtype.kind in "iu" and array.shape == shape
