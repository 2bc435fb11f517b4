"""A user's function from gains to watts, as a policy."""

import math
from collections import Counter
from collections.abc import Iterable
from time import perf_counter
from typing import Any, Self

import numpy as np

from d2d_gym.game.actions import decode, encode
from d2d_gym.game.game import MAX_BATCH, Game
from d2d_gym.game.scenario import Scenario
from d2d_gym.policies.actor import Actor, name_of
from d2d_gym.policies.policy import GainsPolicy, Policy
from d2d_gym.radio.arrays import as_numpy, check_powers
from d2d_gym.support.errors import InputError

# Actions are float32, which moves a power by less than this share.
_ROUNDING = 1e-5
# The most gains that are kept for a batch of whole episodes.
_KEPT_GAINS = 2**22
_OVER = "were over the UE's limit, and were scaled down to it"
_QUIET = "had a power over 60 dB below the limit, which was raised to that"
_OFF_MENU = "were not in the discrete action set, and were replaced by the nearest action"


class GainsFunction(GainsPolicy):
    """A policy that sends the powers of `function(gains, config)`, and counts those that were adjusted.

    Unless it is `deterministic`, the function is called in every step, episode by episode. In a vector env,
    each env has its own copy of a function with a `reset()`.
    """

    knows = "global"
    supports_any_scenario = True
    warms_up = False
    runs_users_code = True

    def __init__(self, scenario: Scenario, function: Any, deterministic: bool) -> None:
        super().__init__(scenario)
        self._offered = scenario.rules.actions_in(self.network)
        self._actors = [Actor(function)]
        self._resets = self._actors[0].resets
        self.remembers = self._resets or not deterministic
        self.max_batch = 1 if self.remembers else MAX_BATCH
        self._moves = Counter[str]()
        self._changed = Counter[str]()
        self._asked_at: tuple[Any, int] = None, 0

    @property
    def decides_from_gains(self) -> bool:
        return not self._resets

    def in_batches(self, scenario: Scenario) -> Policy:
        """Return a policy that makes the same calls of the function, but can be scored in batches."""
        episodes = _KEPT_GAINS // (scenario.rules.episode_length * math.prod(self.config.gains_shape))
        # A user's reward or dynamics could tell the function of its last step, and so must run between calls.
        if not self.remembers or episodes < 2 or scenario.users_code:
            return self
        return AskedAhead(self, episodes)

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

    def episode(self, known: Iterable[np.ndarray]) -> list[np.ndarray]:
        """Return the watts (K, L) for the known gains of each step of a new episode."""
        actor = self._actors[0]
        actor.begin()
        return [self._watts(actor, gains) for gains in known]

    def decide(self, game: Game) -> np.ndarray:
        state = game.state
        if self.remembers and (state.episodes is not self._asked_at[0] or state.clock != self._asked_at[1]):
            while self._resets and len(self._actors) < game.count:
                self._actors.append(self._actors[0].clone())
            for place in np.flatnonzero(game.steps == 0) if self._resets else ():
                self._actors[place].begin()
            self.shown = None  # so that it is asked again, also on the same gains
            self._asked_at = state.episodes, state.clock
        return super().decide(game)

    def solve_for(self, gains: np.ndarray, ues: np.ndarray) -> np.ndarray:
        return self.solve(gains, ues["max_power_w"])

    def solve(self, gains: np.ndarray, limits_w: np.ndarray | None = None) -> np.ndarray:
        actors = self._actors if self._resets else self._actors * len(gains)
        powers_w = np.array([self._watts(actor, drop) for actor, drop in zip(actors, gains, strict=False)])
        self.count_faults(powers_w, limits_w)
        return powers_w

    def count_faults(self, powers_w: np.ndarray, present_limits_w: np.ndarray | None) -> None:
        """Count the UEs whose powers (B, K, L) exceed a limit, or are not in the action set."""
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

    def review(self) -> None:
        for fault, count in (+self._changed).items():
            self.add_note(f"{count:,} of its {self._moves[fault]:,} moves of a UE {fault}")


class AskedAhead(Policy):
    """Calls a `GainsFunction` for one whole episode after another, and replays the powers in a batch.

    The function sees only the known gains, and no action changes those, so its calls are the same.

    Attributes:
        decisions_s: the time of one call, for each batch.
    """

    def __init__(self, function: GainsFunction, max_batch: int) -> None:
        super().__init__(function.scenario)
        self.max_batch = max_batch
        self.decisions_s: list[float] = []
        self._function = function

    def _ask(self, game: Game) -> np.ndarray:
        """Return the watts of the episodes that `game` has begun, shape (steps, B, K, L)."""
        channels = [game.state.channel]
        while len(channels) < game.rules.episode_length:
            channels.append(channels[-1].advanced())
        began_s = perf_counter()
        answers = [self._function.episode(each.known[b] for each in channels) for b in range(game.count)]
        self.decisions_s.append((perf_counter() - began_s) / (game.count * len(channels)))
        return np.ascontiguousarray(np.swapaxes(answers, 0, 1))

    def decide(self, game: Game) -> np.ndarray:
        state = game.state
        if state.clock == 0:
            self._powers_w = self._ask(game)
        powers_w = self._powers_w[state.clock]
        self._function.count_faults(powers_w, state.constraints.max_power_w if state.parts else None)
        return encode(self.network, powers_w)
