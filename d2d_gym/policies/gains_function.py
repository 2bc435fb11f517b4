"""A user's function from gains to watts, as a policy."""

from collections import Counter
from contextlib import suppress
from typing import Any, Self

import numpy as np

from d2d_gym.game.actions import decode, encode
from d2d_gym.game.game import MAX_BATCH, Game
from d2d_gym.game.rules import GameSettings
from d2d_gym.policies.actor import Actor, as_numpy, name_of
from d2d_gym.policies.policy import GainsPolicy
from d2d_gym.radio.arrays import check_powers
from d2d_gym.radio.config import CellConfig
from d2d_gym.support.errors import InputError
from d2d_gym.support.snapshot import CodeSnapshot

# Actions are float32, which moves a power by less than this share.
_ROUNDING = 1e-5
_OVER = "were over the UE's limit, and were scaled down to it"
_QUIET = "had a power over 60 dB below the limit, which was raised to that"
_OFF_MENU = "were not on the menu, and became its nearest choice"


class GainsFunction(GainsPolicy):
    """Plays the watts of `function(gains, config)`, and counts those that cannot be sent as they are.

    A function with a `reset()` has a memory, so it is asked in every step, and each drop has its own copy.
    Any other is given one episode at a time, until it has played one and changed nothing that it can reach.
    """

    knows = "global"
    plays_any_game = True
    warms_up = False
    max_batch = 1

    def __init__(self, config: CellConfig, rules: GameSettings, function: Any) -> None:
        super().__init__(config, rules)
        self._offered = rules.actions_in(self.network)
        self._actors = [Actor(function)]
        self.remembers = self._actors[0].resets
        self._moves = Counter[str]()
        self._changed = Counter[str]()
        self._asked_at: tuple[Any, int] = None, 0
        self._as_it_was: CodeSnapshot | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_as_it_was": None}

    def clone(self) -> Self:
        other = super().clone()
        other._actors = [self._actors[0].clone()]
        return other

    def _watts(self, actor: Actor, gains: np.ndarray) -> np.ndarray:
        answer = as_numpy(actor.source(gains.copy(), self.config))
        try:
            powers_w = check_powers(self.config, answer)
            if powers_w.ndim > 2:
                raise InputError(f"powers has shape {np.shape(answer)}; give {self.config.powers_shape}.")
        except InputError as error:
            raise InputError(f"The answer of {name_of(actor.source)}: {error}") from None
        return powers_w.copy()

    def _prepare_memories(self, game: Game) -> None:
        while len(self._actors) < game.count:
            self._actors.append(self._actors[0].clone())
        for place in np.flatnonzero(game.steps == 0):
            self._actors[place].begin()
        self.shown = None  # so that it is asked again, also on the same gains

    def _watch_for_a_memory(self, game: Game) -> None:
        """Allow batches once an episode has left the function as it was."""
        if self._asked_at[0] is None:
            self._as_it_was = CodeSnapshot([self._actors[0].source])
        elif self._as_it_was is not None and game.state.episodes is not self._asked_at[0]:
            self.max_batch = 1 if self._as_it_was.has_changed() else MAX_BATCH
            self._as_it_was = None

    def decide(self, game: Game) -> np.ndarray:
        state = game.state
        if state.episodes is not self._asked_at[0] or state.clock != self._asked_at[1]:
            if self.remembers:
                self._prepare_memories(game)
            else:
                self._watch_for_a_memory(game)
            self._asked_at = state.episodes, state.clock
        return super().decide(game)

    def solve_for(self, gains: np.ndarray, ues: np.ndarray) -> np.ndarray:
        return self.solve(gains, ues["max_power_w"])

    def solve(self, gains: np.ndarray, limits_w: np.ndarray | None = None) -> np.ndarray:
        actors = self._actors if self.remembers else self._actors * len(gains)
        powers_w = np.array([self._watts(actor, drop) for actor, drop in zip(actors, gains, strict=False)])
        self._count_faults(powers_w, limits_w)
        return powers_w

    def _count_faults(self, powers_w: np.ndarray, present_limits_w: np.ndarray | None) -> None:
        network = self.network
        joint = encode(network, powers_w)
        limit_w = network.ues["max_power_w"][self.ues, None]
        if present_limits_w is not None:  # a UE that may not send at all is only silenced
            lowered_w = present_limits_w[:, self.ues, None]
            limit_w = np.where(lowered_w > 0, lowered_w, limit_w)
        sent_w = decode(network, joint), decode(network, self._offered.nearest(joint))
        asked_w, in_range_w, on_menu_w = (network.by_ue(each)[:, self.ues] for each in (powers_w, *sent_w))
        faults = {
            _OVER: asked_w.sum(axis=-1, keepdims=True) > limit_w * (1 + _ROUNDING),
            _QUIET: in_range_w > asked_w * (1 + _ROUNDING),
            _OFF_MENU: ~np.isclose(on_menu_w, in_range_w, rtol=_ROUNDING, atol=0),
        }
        for fault, found in faults.items():
            self._moves[fault] += found[..., 0].size
            self._changed[fault] += int(found.any(axis=-1).sum())

    def _answers_vary(self) -> bool:
        """Whether it gives other answers for the same gains. Ask after scoring: the trial may use up data."""
        if self.shown is None:
            return False
        actor = self._actors[0]
        answers = []
        # The trial is ours, so its failure is not the function's.
        with suppress(Exception), CodeSnapshot([actor.source]) as saved:
            for _ in range(self.rules.episode_length):
                saved.restore_generators()
                answers.append(self._watts(actor, self.shown[0]))
                if not saved.has_changed():
                    return False
                if not np.array_equal(answers[0], answers[-1]):
                    return True
        return False

    def review(self) -> None:
        if not self.remembers and self.max_batch == 1 and self._answers_vary():
            self.add_note(
                "it has a memory but no reset(), so that memory runs on from episode to episode, and it is "
                "asked only when the gains change; make it an object with a reset() method"
            )
        for fault, count in (+self._changed).items():
            self.add_note(f"{count:,} of its {self._moves[fault]:,} moves of a UE {fault}")
