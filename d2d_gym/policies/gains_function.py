"""The policy behind `from_gains`: a user's function from gains to powers in watts."""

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

# Actions are float32, so rounding changes a power by less than this fraction.
_ROUNDING = 1e-5
# The maximum number of gains that are stored for a batch of whole episodes.
_KEPT_GAINS = 2**22
_OVER_LIMIT = "exceeded the UE's power limit, and were scaled down to it"
_BELOW_RANGE = "had a power more than 60 dB below the limit, which was raised to that level"
_NOT_IN_ACTION_SET = "were not in the discrete action set, and were replaced by the nearest action"


class GainsFunction(GainsPolicy):
    """A policy that transmits the powers from `function(gains, config)`, and counts any adjustments.

    Unless it is `deterministic`, the function is called in every step, one episode after another. In a vector
    environment, a function with a `reset()` method is copied for each environment.
    """

    knows = "global"
    supports_any_scenario = True
    warms_up = False
    runs_users_code = True

    def __init__(self, scenario: Scenario, function: Any, deterministic: bool) -> None:
        super().__init__(scenario)
        self._action_set = scenario.rules.actions_in(self.network)
        self._actors = [Actor(function)]
        self._resets = self._actors[0].resets
        self.remembers = self._resets or not deterministic
        self.max_batch = 1 if self.remembers else MAX_BATCH
        self._actions_checked = Counter[str]()
        self._actions_adjusted = Counter[str]()
        self._last_call: tuple[Any, int] = None, 0

    @property
    def decides_from_gains(self) -> bool:
        return not self._resets

    def in_batches(self, scenario: Scenario) -> Policy:
        """Return a policy that calls the function in the same order, but can be scored in batches."""
        episodes = _KEPT_GAINS // (scenario.rules.episode_length * math.prod(self.config.gains_shape))
        # A user's reward or dynamics may share state with the function, so they must run between its calls.
        if not self.remembers or episodes < 2 or scenario.users_code:
            return self
        return AskedAhead(self, episodes)

    def clone(self) -> Self:
        other = super().clone()
        other._actors = [self._actors[0].clone()]
        return other

    def _watts(self, actor: Actor, gains: np.ndarray) -> np.ndarray:
        output = as_numpy(actor.source(gains.copy(), self.config))
        try:
            powers_w = check_powers(self.config, output)
            if powers_w.ndim > 2:
                raise InputError(
                    f"powers has shape {np.shape(output)}, but must have shape {self.config.powers_shape}."
                )
        except InputError as error:
            raise InputError(f"{name_of(actor.source)} returned invalid powers: {error}") from None
        return powers_w.copy()

    def episode(self, known_gains: Iterable[np.ndarray]) -> list[np.ndarray]:
        """Start a new episode, and return the powers (K, L) in watts for each step's known gains."""
        actor = self._actors[0]
        actor.begin()
        return [self._watts(actor, gains) for gains in known_gains]

    def decide(self, game: Game) -> np.ndarray:
        state = game.state
        if self.remembers and (state.episodes is not self._last_call[0] or state.clock != self._last_call[1]):
            while self._resets and len(self._actors) < game.count:
                self._actors.append(self._actors[0].clone())
            for env_index in np.flatnonzero(game.steps == 0) if self._resets else ():
                self._actors[env_index].begin()
            self.solved_gains = None  # call the function again, even if the gains are unchanged
            self._last_call = state.episodes, state.clock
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
        if present_limits_w is not None:  # a UE with a limit of zero is silenced, but not counted
            lowered_w = present_limits_w[:, self.ues, None]
            limit_w = np.where(lowered_w > 0, lowered_w, limit_w)
        decoded_w = decode(network, joint), decode(network, self._action_set.nearest(joint))
        requested_w, in_range_w, nearest_w = (
            network.by_ue(each)[:, self.ues] for each in (powers_w, *decoded_w)
        )
        faults = {
            _OVER_LIMIT: requested_w.sum(axis=-1, keepdims=True) > limit_w * (1 + _ROUNDING),
            _BELOW_RANGE: in_range_w > requested_w * (1 + _ROUNDING),
            _NOT_IN_ACTION_SET: ~np.isclose(nearest_w, in_range_w, rtol=_ROUNDING, atol=0),
        }
        for fault, is_adjusted in faults.items():
            self._actions_checked[fault] += is_adjusted[..., 0].size
            self._actions_adjusted[fault] += int(is_adjusted.any(axis=-1).sum())

    def review(self) -> None:
        for fault, count in (+self._actions_adjusted).items():
            self.add_note(f"{count:,} of its {self._actions_checked[fault]:,} UE actions {fault}")


class AskedAhead(Policy):
    """Calls a `GainsFunction` in advance, one episode after another, and replays the powers in a batch.

    The function receives only the known gains, which no action changes, so the calls are the same as usual.

    Attributes:
        decisions_s: the mean time of one call, for each batch.
    """

    def __init__(self, function: GainsFunction, max_batch: int) -> None:
        super().__init__(function.scenario)
        self.max_batch = max_batch
        self.decisions_s: list[float] = []
        self._function = function

    def _compute_powers(self, game: Game) -> np.ndarray:
        """Return the powers in watts for the episodes that `game` has started, shape (steps, B, K, L)."""
        channels = [game.state.channel]
        while len(channels) < game.rules.episode_length:
            channels.append(channels[-1].advanced())
        began_s = perf_counter()
        powers_w = [self._function.episode(each.known[b] for each in channels) for b in range(game.count)]
        self.decisions_s.append((perf_counter() - began_s) / (game.count * len(channels)))
        return np.ascontiguousarray(np.swapaxes(powers_w, 0, 1))

    def decide(self, game: Game) -> np.ndarray:
        state = game.state
        if state.clock == 0:
            self._powers_w = self._compute_powers(game)
        powers_w = self._powers_w[state.clock]
        self._function.count_faults(powers_w, state.constraints.max_power_w if state.parts else None)
        return encode(self.network, powers_w)
