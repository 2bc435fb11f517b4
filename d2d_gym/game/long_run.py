"""The part for `average="episode"`, which computes utility and QoS from each UE's means over an episode."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from numpy import empty

from d2d_gym.game import features
from d2d_gym.game.features import Column, Features, amounts, feature_of
from d2d_gym.game.objectives import Constraints, RewardSettings, counts_energy, ue_reward, ue_rewards
from d2d_gym.game.state import Episodes, Gauge, Part, State, Totals
from d2d_gym.game.step import Info, StepResult
from d2d_gym.radio.arrays import ratio_or
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.measurement import excess_by_ue
from d2d_gym.radio.network import network_of
from d2d_gym.radio.physics import consumed_power, energy_efficiency, meets_qos, qos_shortfall, transmit_power
from d2d_gym.support.errors import InputError
from d2d_gym.support.jit import blank_like, new_tuple, no_alloc, over_batch, record

# A UE's running totals after `step` steps. `rate` and `consumed_w` are sums divided by the episode length,
# so they end as the means. `term` is the UE's score for those totals, with the minimum rate and weight of the
# first step. `excess` is the largest violation of the UE's interference threshold in any step.
ACCOUNT = record(
    step=int, rate=float, consumed_w=float, excess=float, term=float, min_rate=float, weight=float
)
_BOOL = np.dtype(bool)
_EMPTY = np.empty((0, 0))
# The unit of the energy feature, as a fraction of the energy of a whole episode at the power limit.
_TYPICAL_SHARE = 0.01
# At this multiple of its minimum rate, a UE rarely misses its QoS because of a fade late in the episode.
_SAFE_PACE = 1.4
RATE_SO_FAR = Column("the UE's mean rate over the episode if it transmits nothing more", amounts)
ENERGY_SO_FAR = Column("the UE's consumed energy so far, relative to a typical value", amounts)


def rate_owed(observed: Features, length: int, factor: Any = 1.0) -> np.ndarray:
    """Return the rate needed in each remaining step to reach a mean of `factor` times the minimum rate."""
    lacking = np.maximum(factor * observed.min_rate - observed.of(RATE_SO_FAR), 0)
    return lacking * length / np.maximum(observed.of(features.STEPS_TO_GO), 1)


def steps_behind(steps: np.ndarray, rate_sum: np.ndarray, min_rate: np.ndarray) -> np.ndarray:
    """Return how far a UE lags behind a safe pace, in steps at its minimum rate. It is 0 without a QoS."""
    return np.where(min_rate > 0, _SAFE_PACE * steps - ratio_or(rate_sum, min_rate, 0.0), 0.0)


class _StepOutputs(NamedTuple):
    """A step's results, named as in the info. All have shape (B, U)."""

    rewards: np.ndarray
    cost: np.ndarray
    qos_met: np.ndarray
    rate_so_far: np.ndarray


@over_batch
@no_alloc
def _add_step(
    start: int,
    stop: int,
    settings: RewardSettings,
    length: int,
    ues: np.ndarray,
    constraints: Constraints,
    rate: np.ndarray,
    powers_w: np.ndarray,
    consumed_w: np.ndarray,
    excess: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
    out: _StepOutputs,
) -> None:
    """Add a step to the running totals `before`, shape (B, U), and write the new totals to `after`.

    `consumed_w` is empty unless a battery has already computed the consumed power.
    """
    for b in range(start, stop):
        for u in range(before.shape[1]):
            after[b, u] = before[b, u]
            account = after[b, u]
            if account.step == 0:
                account.min_rate = constraints.min_rate[b, u]
                account.weight = constraints.weight[b, u]
            account.step += 1
            account.rate += rate[b, u] / length
            if len(consumed_w):
                account.consumed_w += consumed_w[b, u] / length
            else:
                account.consumed_w += consumed_power(transmit_power(powers_w[b], ues[u]), ues[u]) / length
            if len(excess) and account.weight > 0.0:
                account.excess = max(account.excess, excess[b, u])
            shortfall = max(qos_shortfall(account.rate, account.min_rate), account.excess)
            ee = energy_efficiency(account.rate, account.consumed_w)
            account.term = account.weight * ue_reward(settings, account.rate, ee, shortfall)
            # Scale by the length, so that the mean reward is the UE's score, as with average="step".
            out.rewards[b, u] = length * (account.term - before[b, u].term)
            out.cost[b, u] = shortfall
            out.qos_met[b, u] = shortfall == 0.0
            out.rate_so_far[b, u] = account.rate


@over_batch
@no_alloc
def _write(
    start: int,
    stop: int,
    ues: np.ndarray,
    length: int,
    columns: tuple[int, int, int],
    accounts: np.ndarray,
    observations: np.ndarray,
) -> None:
    rate_column, to_go_column, energy_column = columns
    for b in range(start, stop):
        to_go = feature_of(float(max(length - accounts[b, 0].step, 0)))
        for u, ue in enumerate(ues):
            observations[b, u, rate_column] = feature_of(accounts[b, u].rate)
            observations[b, u, to_go_column] = to_go
            if energy_column:
                typical_w = _TYPICAL_SHARE * consumed_power(ue.max_power_w, ue)
                observations[b, u, energy_column] = feature_of(accounts[b, u].consumed_w / typical_w)


class _MeanTotals(Totals):
    """Scores each UE by its running totals at the end of the episode."""

    def __init__(self, settings: RewardSettings) -> None:
        self._settings = settings

    def per_ue(self, part: Any, means: Info, steps: np.ndarray) -> Info:
        rate, consumed_w, excess, min_rate, weight = (
            part.accounts[name].copy() for name in ("rate", "consumed_w", "excess", "min_rate", "weight")
        )
        ee = ratio_or(rate, consumed_w, 0.0)
        return {
            "rate": rate,
            "ee": ee,
            "qos_met": (meets_qos(rate, min_rate) & (excess == 0)).astype(float),
            "score": ue_rewards(self._settings, Constraints(0 * rate, min_rate, weight), rate, ee, excess),
        }


class EpisodeAverage(Part):
    """Each UE's running totals. A step's reward is the change in the UE's score, which starts from 0."""

    setting = "average"
    marker = RATE_SO_FAR
    per_drop = ("accounts",)
    sets_rewards = True

    accounts: np.ndarray

    def __init__(
        self, config: CellConfig, length: int, settings: RewardSettings, score_settings: RewardSettings
    ) -> None:
        self._network = network_of(config)
        self._is_guarded = self._network.has_thresholds
        self._names = config.ue_names
        self._step_s = config.step_duration_s
        self.length = length
        self._settings = settings
        self._score_settings = score_settings
        self._checked: tuple[Any, Any] = None, None
        self.features = (RATE_SO_FAR, features.STEPS_TO_GO)
        if counts_energy(score_settings.objective):
            self.features += (ENERGY_SO_FAR,)

    def begun(self, episodes: Episodes, mask: np.ndarray | None) -> Self:
        accounts = np.zeros((len(episodes.keys), len(self._network.ues)), ACCOUNT)
        accounts["min_rate"] = self._network.ues["min_rate"]
        if mask is not None:
            accounts[~mask] = self.accounts[~mask]
        return self.copy_with(accounts=accounts)

    def _check_steady(self, constraints: Constraints) -> None:
        """Raise if a minimum rate or a weight has changed since the episode's first step."""
        for name in ("weight", "min_rate"):
            first = self.accounts[name]
            now = getattr(constraints, name)
            for drop, ue in np.argwhere((now != first) & (self.accounts["step"] > 0))[:1]:
                raise InputError(
                    f'average="episode" needs a constant {name}, but the dynamics changed the {name} of '
                    f"{self._names[ue]} from {first[drop, ue]:g} to {now[drop, ue]:g}. Keep it constant "
                    'during an episode, or use average="step".'
                )

    def advanced(self, before: State, result: StepResult, info: Info, advance: bool) -> Self:
        constraints = before.constraints
        if constraints.min_rate is not self._checked[0] or constraints.weight is not self._checked[1]:
            self._check_steady(constraints)
        consumed_w = info["energy_j"] / self._step_s if "energy_j" in info else _EMPTY
        shape = self.accounts.shape
        after = blank_like(self.accounts)
        out = new_tuple(_StepOutputs, (empty(shape), empty(shape), empty(shape, _BOOL), empty(shape)))
        excess = excess_by_ue(self._network, result.interference_noise_w) if self._is_guarded else _EMPTY
        step = self._network.ues, constraints, result.rate, result.powers_w, consumed_w, excess
        _add_step(shape[0], 20 * shape[1], self._settings, self.length, *step, self.accounts, after, out)
        info["rewards"], info["cost"], info["qos_met"], info["rate_so_far"] = out
        return (
            self.copy_with(accounts=after, _checked=(constraints.min_rate, constraints.weight))
            if advance
            else self
        )

    def write_features(self, rows: np.ndarray, columns: Mapping[Column, int]) -> None:
        energy_column = columns.get(ENERGY_SO_FAR, 0)
        indices = columns[RATE_SO_FAR], columns[features.STEPS_TO_GO], energy_column
        _write(len(rows), 20, self._network.ues, self.length, indices, self.accounts, rows)

    def user_arrays(self) -> Info:
        energy_j = self.accounts["consumed_w"] * (self.length * self._step_s)
        return {"rate_so_far": self.accounts["rate"].copy(), "energy_so_far_j": energy_j}

    def measured(self, info: Info) -> Info:
        return {"qos_met": np.broadcast_to(info["qos_met"][-1], info["qos_met"].shape)}

    def totals(self) -> Totals:
        return _MeanTotals(self._score_settings)

    def gauge(self, index: int) -> Gauge:
        accounts = self.accounts[index]
        is_met = meets_qos(accounts["rate"], accounts["min_rate"])
        owed = np.where(is_met, 0.0, accounts["min_rate"] - accounts["rate"])
        texts = [
            f"mean rate so far {rate:.3f}, {lack:.3f} owed"
            for rate, lack in zip(accounts["rate"], owed, strict=True)
        ]
        so_far = Gauge("so far (bit/s/Hz)", accounts["rate"], max(1.0, np.ceil(accounts["rate"].max())), [])
        return Gauge(
            "owed (bit/s/Hz)",
            owed,
            accounts["min_rate"].max() or 1.0,
            texts,
            so_far,
            is_met & (accounts["excess"] == 0),
        )
