"""The base class of policies, and its subclasses for policies that use observations or gains."""

import copy
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from types import MappingProxyType
from typing import Any, ClassVar, Self

import numpy as np

from d2d_gym.game.actions import Actions, encode
from d2d_gym.game.applying_controls import default_entries, last_entries, with_entries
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

# The indices of the UEs that a policy controls, or None for all UEs.
Ues = np.ndarray | None


class MismatchError(InputError):
    """The policy does not support this scenario."""


class Policy:
    """Anything that picks the powers for a batch of drops of one scenario.

    Attributes:
        knows: the information level, one of `KNOWLEDGE`.
        knows_checked: false if a user's code receives several UEs' observations, and could combine them.
        holds_env: whether a user's code has access to the scored environment. Such code could step a copy,
            so its information level is never listed as checked.
        runs_users_code: whether the policy calls a user's function, model or loop.
        runs_loop: whether the policy, or a member of its team, steps a user's environment.
        level, part_features: the observation that the policy receives, and the parts' features in it.
        parts: the parts of the game that the policy was made for.
        ues: the UEs that the policy controls. A team ignores its actions for any other UE.
        actions: the policy's action set, which need not be the game's.
        max_batch: the largest number of drops to pass in one call.
        learner_ues: the UEs that the report's `own_` keys cover, if the policy acts among opponents.
        fingerprints: identify the user's drops that the policy was trained on, if any.
        origin: the method, training steps and weights behind the policy.
        settings: the tuned parameters, if any.
        note: remarks that are printed beside the score.
        sets_only_powers: whether the policy ignores the scenario's controls. It then sees the gains
            under the controls of its `chooser`, or under the default ones.
        chooser: a function of the game and the policy that returns controls, as entries of an action.
    """

    knows = "local"
    knows_checked = True
    holds_env = False
    runs_users_code = False
    runs_loop = False
    sets_only_powers = True
    level: Level = "local"
    max_batch = MAX_BATCH
    learner_ues: np.ndarray | None = None
    fingerprints: DropFingerprints | None = None
    origin = Origin()
    settings: Mapping[str, float] = MappingProxyType({})
    note = ""
    # The setting of each part that the policy requires, and the error message if that part is off.
    _needs: ClassVar[Mapping[str, str]] = {}

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.config = scenario.config
        self.rules = scenario.rules
        self.network = network_of(scenario.config)
        self.actions = Actions(self.network)
        self.ues = self.actions.everyone
        self.parts = parts_of(scenario)
        self.chooser = scenario.chooser
        self.part_features = features_of(self.parts)
        for setting, message in self._needs.items():
            if all(part.setting != setting for part in self.parts):
                raise MismatchError(message)

    @property
    def levels(self) -> list[Level]:
        """The observation levels that must be computed for this policy."""
        return [self.level]

    @property
    def decides_from_gains(self) -> bool:
        """Whether the action depends only on one step's gains, power limits, minimum rates and weights."""
        return False

    @cached_property
    def _eval_mode(self) -> EvalMode:
        return EvalMode()

    def eval_mode(self) -> AbstractContextManager[None]:
        """Return a context in which any torch module of the user's runs in eval mode."""
        return self._eval_mode if self.runs_users_code else nullcontext()

    def observer(self, game: Game) -> Observation:
        """Return the observation that this policy receives in `game`."""
        return game.observer(self.level, self.rules.planned_objective, self.part_features)

    def observe_only(self, part_features: tuple[Column, ...]) -> None:
        """Restrict the observation to these part features, and add a note about the parts left out."""
        self.part_features = part_features
        if unobserved := [
            part.setting for part in self.parts if not set(part.features) <= set(part_features)
        ]:
            self.add_note(f"it was trained without {', '.join(unobserved)}, so it ignores the added features")

    def read(self, observations: np.ndarray) -> Features:
        """Return a reader for this policy's observations, shape (..., F)."""
        return Features(observations, len(self.network.links), self.part_features)

    def decide(self, game: Game) -> np.ndarray:
        """Return validated joint actions, shape (B, K, L), with extra rows for any controls that it sets."""
        raise NotImplementedError

    def decide_with_controls(self, game: Game, mask: np.ndarray | None = None) -> np.ndarray:
        """Return the joint actions, including the rows of any controls. Only entries in `mask` are used."""
        if (controls := game.controls) is None:
            return self.decide(game)
        if self.chooser is None and not (self.sets_only_powers and self.rules.controls is not None):
            return controls.padded(self.decide(game))
        entries = default_entries(game.state) if self.chooser is None else self.chooser(game, self)
        if mask is not None:  # the other agents act at the same time, so assume their last controls
            entries = np.where(controls.entries_in(mask), entries, last_entries(game.state))
        return self.respond_to(game, entries)

    def respond_to(self, game: Game, entries: np.ndarray) -> np.ndarray:
        """Return joint actions with the controls `entries`, and the powers that the policy picks for them."""
        assert game.controls is not None
        state = game.state
        game.now = with_entries(state, entries)
        try:
            return game.controls.joined(self.decide(game), entries)
        finally:
            game.now = state

    @property
    def can_be_asked_twice(self) -> bool:
        """Whether `decide` may be called several times in one step, without an effect on later calls."""
        return not self.runs_loop

    def joint_action(self, game: Game, mask: np.ndarray | None = None) -> np.ndarray:
        """Return the joint actions in the game's action set that are nearest to the policy's decision."""
        return game.nearest(
            self.decide(game) if game.controls is None else self.decide_with_controls(game, mask)
        )

    def clone(self) -> Self:
        """Return a copy of the policy with a separate memory, for use in another game."""
        return copy.copy(self)

    def close(self) -> None:
        """Release any resources that are held for an unfinished episode."""

    def leaves(self) -> Iterator[tuple["Policy", np.ndarray]]:
        """Yield each member policy that is not a team, with the UEs that it controls."""
        yield self, self.ues

    def note_other_objective(self, scored: str) -> None:
        """Add a note if the policy was trained for an objective other than the `scored` one."""
        trained_for = self.origin.trained_for
        # Ignore the module: a function is in `__main__` while its script runs, but not when it is imported.
        if trained_for is not None and trained_for.rpartition(":")[2] != scored.rpartition(":")[2]:
            self.add_note(f"trained for {trained_for}, not for {scored}")

    def note_mixed_batch(self) -> None:
        self.knows = "global"
        self.add_note(
            "its action for one observation depends on the other observations in the batch; to avoid this, "
            "use running statistics in any normalisation, or use per_agent"
        )

    def mark_unchecked(self, takes_all_agents: bool) -> None:
        """Mark the information level as unverified if a user's code sees several UEs' observations."""
        if len(self.ues) > 1 and self.knows != "global":
            self.knows_checked = False
            if takes_all_agents:
                self.add_note("it receives all agents' observations, so its information level is unverified")

    def review(self) -> None:
        """Update `note` and `knows` after the policy has run."""

    def add_note(self, note: str) -> None:
        if note not in self.note:
            self.note = f"{self.note}; {note}" if self.note else note


class ObservationPolicy(Policy):
    """A policy that maps observations to actions.

    Attributes:
        per_ue: true if each UE acts on its own observation, and false if all act on the joint observation.
        acts_independently: false if `decide` also gives each UE a memory or a random draw of its own.
    """

    per_ue = True
    acts_independently = True

    def act(self, observations: np.ndarray) -> np.ndarray:
        """Return the actions for M observations, shape (M, F). Each is one UE's or a joint observation."""
        raise NotImplementedError

    def answer(self, observations: np.ndarray) -> np.ndarray:
        """Call `act` on observations (..., F). Return validated UE actions, or joint actions (B, K, L)."""
        flat = observations.reshape(-1, observations.shape[-1])
        shape = self.actions.ue_shape if self.per_ue else self.actions.flat_shape
        actions = self.actions.check(self.act(flat), flat.shape[:1] + shape)
        if self.per_ue:
            return actions.reshape(observations.shape[:-1] + shape)
        return self.actions.from_flat(actions).reshape(-1, *self.actions.joint_shape)

    def decide(self, game: Game) -> np.ndarray:
        if not self.per_ue:
            return self.answer(self.observer(game).joint(game.state))
        observations = game.ue_observations(self.observer(game))
        actions = self.answer(
            observations if len(self.ues) == observations.shape[1] else observations[:, self.ues]
        )
        return self.actions.from_ues(actions, self.ues)


class GainsPolicy(Policy):
    """A policy that computes all powers from all gains: the true gains for an oracle, else the known CSI.

    Attributes:
        supports_any_scenario: whether the solver supports every part.
        remembers: whether the solver may give different powers for the same gains.
        warms_up: whether the solver is called once before it is timed, to load its code.
    """

    knows = "oracle"
    supports_any_scenario = False
    warms_up = True
    remembers = False
    solved_gains: np.ndarray | None = None
    _solved_for: Any = None

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        for part in self.parts:
            if not (part.is_optional or self.supports_any_scenario):
                default = getattr(GameSettings, part.setting)
                raise MismatchError(
                    "This policy optimises each step separately, so it does not support the chosen "
                    f'{part.setting}. Use nash or a local baseline, or set {part.setting}="{default}".'
                )

    @property
    def decides_from_gains(self) -> bool:
        return not self.remembers

    @property
    def can_be_asked_twice(self) -> bool:
        return not (self.remembers and self.runs_users_code)

    def solve(self, gains: np.ndarray) -> np.ndarray:
        """Return powers (B, K, L) in watts for gains (B, K, L, L)."""
        raise NotImplementedError

    def solve_for(self, gains: np.ndarray, ues: np.ndarray) -> np.ndarray:
        """Solve for the UEs (B, U) of `Game.present_ues`, whose limits may differ from the network's.

        By default, UEs that cannot transmit are left out, and the game enforces the others' limits.
        """
        can_transmit = (ues["max_power_w"] > 0).take(self.network.links["owner"], axis=1)
        return self.solve(gains * can_transmit[..., None])

    def gains_in(self, state: State) -> np.ndarray:
        return state.channel.gains if self.knows == "oracle" else state.channel.known

    def decide(self, game: Game) -> np.ndarray:
        state = game.state
        gains = self.gains_in(state)
        ues = game.present_ues(state) if game.constraints_vary or not game.has_stepwise_rewards else None
        # A game never writes into its gains, so the same array means the same gains.
        if self.solved_gains is not gains or (ues is not None and not np.array_equal(ues, self._solved_for)):
            powers_w = self.solve(gains) if ues is None else self.solve_for(gains, ues)
            self._joint = self.actions.check(encode(self.network, powers_w), state.powers_w.shape)
            self.solved_gains = gains
            self._solved_for = ues
        return self._joint.copy()
