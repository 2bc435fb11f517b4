"""Each UE's means over a batch of episodes, and the ways to combine them into one value for each episode."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from d2d_gym.radio.arrays import ratio_or

# A value for each episode, shape (B,). For a mean, also the number of items that were averaged.
Counted = tuple[np.ndarray, np.ndarray | None]


def counted_mean(values: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean (B,) of `values` (B, U) weighted by `counts`, or 0 if empty, and the total counts."""
    return ratio_or((values * counts).sum(axis=1), counts.sum(axis=1), 0.0), counts.sum(axis=1)


@dataclass(frozen=True)
class UeMeans:
    """The results of B episodes of `steps` steps.

    Attributes:
        means: by name, each UE's mean over the steps in which it was present, shape (B, U).
        present: the number of those steps, shape (B, U).
        groups: the UEs of "all", of each role, and "own" for the learners among opponents.
    """

    means: Mapping[str, np.ndarray]
    present: np.ndarray
    steps: int
    groups: Mapping[str, Any]

    def has(self, names: str) -> bool:
        return all(name in self.groups or name in self.means for name in names.split())

    @property
    def _has_ues(self) -> np.ndarray:
        return self.present.sum(axis=1) > 0

    def score(self, group: str = "all") -> Counted:
        return self.means["score"][:, self.groups[group]].sum(axis=1), None

    def total(self, name: str, group: str = "all") -> Counted:
        """Return the sum over a group of each UE's mean over all steps."""
        return (self.means[name] * self.present / self.steps)[:, self.groups[group]].sum(axis=1), None

    def mean(self, name: str, group: str = "all") -> Counted:
        ues = self.groups[group]
        return counted_mean(self.means[name][:, ues], self.present[:, ues])

    def share(self, is_counted: np.ndarray) -> Counted:
        """Return the fraction of UEs for which `is_counted` (B, U) holds, among those ever present."""
        return counted_mean(is_counted, self.present > 0)

    def least(self, name: str) -> Counted:
        least = np.where(self.present > 0, self.means[name], np.inf).min(axis=1)
        return np.where(self._has_ues, least, 0.0), self._has_ues

    def missed(self, group: str = "all") -> Counted:
        """Return a group's outage probability, over the steps in which its UEs had a QoS requirement."""
        ues = self.groups[group]
        present = self.present[:, ues]
        required = (self.means["has_qos"][:, ues] * present).sum(axis=1)
        missed = ((1 - self.means["qos_met"][:, ues]) * present).sum(axis=1)
        # An episode without QoS requirements gets a tiny weight, so it matters only if no episode has any.
        return ratio_or(missed, required, 0.0).clip(0, 1), required + 1e-12 * present.sum(axis=1)

    def met(self, group: str) -> Counted:
        missed, required = self.missed(group)
        return 1 - missed, required

    def network_ee(self) -> Counted:
        return ratio_or(self.total("rate")[0], self.total("consumed_w")[0], 0.0), self._has_ues

    def fairness(self) -> Counted:
        """Return Jain's index of the UEs' EE."""
        ee = self.means["ee"]
        squares = (ee**2).sum(axis=1) * (self.present > 0).sum(axis=1)
        return ratio_or(ee.sum(axis=1) ** 2, squares, 1.0), self._has_ues

    def regret(self, group: str) -> Counted:
        """Return the mean reward that a group's UEs would gain in the last step by a best response."""
        ues = self.groups[group]
        return counted_mean(self.means["regret"][:, ues], self.means["ends_present"][:, ues])
