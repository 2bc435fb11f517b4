"""Cross-fitting: each half of the user's gains is scored with settings tuned on the other half."""

from typing import Any, Self

import numpy as np

from d2d_gym.game.controls_part import as_drawn
from d2d_gym.game.game import Game
from d2d_gym.policies.policy import Policy


def _signatures(gains: np.ndarray) -> np.ndarray:
    """Return an integer checksum that identifies each step of gains (..., K, L, L)."""
    bits = np.ascontiguousarray(gains, float).view(np.uint64)
    return bits.reshape(-1, bits.shape[-3] * bits.shape[-2] * bits.shape[-1]).sum(axis=1)


class CrossFitted(Policy):
    """Uses `first` on the episodes in `first_half` (B, steps, K, L, L), and `second` on all others."""

    def __init__(self, first_half: np.ndarray, first: Policy, second: Policy) -> None:
        super().__init__(first.scenario)
        self._first_half = np.unique(_signatures(first_half))
        self._policies = first, second
        self.knows = first.knows
        self.level = first.level
        self.max_batch = first.max_batch
        self.settings = {
            f"{half} half: {name}": value
            for half, policy in (("first", first), ("second", second))
            for name, value in policy.settings.items()
        }
        self.add_note("each half of these gains is scored with settings that were tuned on the other half")

    @property
    def levels(self) -> list[Any]:
        return self._policies[0].levels

    @property
    def decides_from_gains(self) -> bool:
        return self._policies[0].decides_from_gains

    def decide(self, game: Game) -> np.ndarray:
        signatures = _signatures(as_drawn(game.state.channel).gains)
        indices = np.searchsorted(self._first_half, signatures).clip(max=len(self._first_half) - 1)
        in_first = self._first_half[indices] == signatures
        return np.where(in_first[:, None, None], *(policy.decide(game) for policy in self._policies))

    def clone(self) -> Self:
        other = super().clone()
        other._policies = self._policies[0].clone(), self._policies[1].clone()
        return other
