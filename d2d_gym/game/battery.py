"""Batteries and energy harvesting, through which power spent in one step is unavailable later."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from numpy import empty

from d2d_gym.game import features
from d2d_gym.game.features import Column, feature_of
from d2d_gym.game.objectives import RESIDUE, Constraints
from d2d_gym.game.state import Episodes, Gauge, Part, State, Totals
from d2d_gym.game.step import Info, StepResult
from d2d_gym.radio.arrays import ratio_or
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.draws import HARVESTER, child, uniform_at
from d2d_gym.radio.network import network_of
from d2d_gym.radio.physics import consumed_power, transmit_power
from d2d_gym.support.jit import inline, new_tuple, no_alloc, over_batch, record

# A UE's battery before a step, and whether its harvester is on in that step.
BATTERY = record(key=np.uint64, step=int, charge_j=float, is_on=bool)
CHARGE = Column("charge, as a share of the capacity")
HARVESTING = Column("1 while the harvester is on")


class _Model(NamedTuple):
    """One device's settings. The harvester toggles with probability `flip_chance`, or is always on at 0."""

    capacity_j: float
    harvest_w: float
    flip_chance: float
    sleep_power_w: float
    step_s: float


class _Energies(NamedTuple):
    """A step's results, named as in the info. All have shape (B, U)."""

    battery_j: np.ndarray
    harvested_j: np.ndarray
    energy_j: np.ndarray


@over_batch
@no_alloc
def _begin(
    start: int, stop: int, ues: np.ndarray, model: _Model, keys: np.ndarray, batteries: np.ndarray
) -> None:
    for b in range(start, stop):
        for u, ue in enumerate(ues):
            battery = batteries[b, u]
            battery.key = child(child(keys[b], HARVESTER), u)
            battery.step = 0
            battery.charge_j = 0.5 * model.capacity_j * ue.devices
            battery.is_on = model.harvest_w > 0.0 and (
                model.flip_chance == 0.0 or uniform_at(battery.key, 0) < 0.5
            )


@inline
def _affordable_w(charge_j: float, ue: Any, step_s: float) -> float:
    """Return the highest transmit power that the charge allows for one step. Inverts `consumed_power`."""
    limit_w = (charge_j / step_s - ue.circuit_power_w) * ue.pa_efficiency
    return limit_w if limit_w > RESIDUE * ue.max_power_w else 0.0


@over_batch
@no_alloc
def _lower_limits(
    start: int,
    stop: int,
    ues: np.ndarray,
    step_s: float,
    batteries: np.ndarray,
    limits_w: np.ndarray,
    out_w: np.ndarray,
) -> None:
    for b in range(start, stop):
        for u, ue in enumerate(ues):
            out_w[b, u] = min(limits_w[b, u], _affordable_w(batteries[b, u].charge_j, ue, step_s))


@over_batch
@no_alloc
def _spend_and_harvest(
    start: int,
    stop: int,
    ues: np.ndarray,
    model: _Model,
    weight: np.ndarray,
    powers_w: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
    out: _Energies,
) -> None:
    for b in range(start, stop):
        for u, ue in enumerate(ues):
            after[b, u] = before[b, u]
            battery = after[b, u]
            sent_w = transmit_power(powers_w[b], ue)
            consumed_w = consumed_power(sent_w, ue) if sent_w > 0.0 else model.sleep_power_w * ue.devices
            spent_j = min(consumed_w * model.step_s, battery.charge_j) if weight[b, u] > 0.0 else 0.0
            harvested_j = model.harvest_w * ue.devices * model.step_s if battery.is_on else 0.0
            battery.charge_j = min(battery.charge_j - spent_j + harvested_j, model.capacity_j * ue.devices)
            battery.step += 1
            if model.harvest_w > 0.0 and uniform_at(battery.key, battery.step) < model.flip_chance:
                battery.is_on = not battery.is_on
            out.battery_j[b, u] = battery.charge_j
            out.harvested_j[b, u] = harvested_j
            out.energy_j[b, u] = spent_j


@over_batch
@no_alloc
def _write(
    start: int,
    stop: int,
    capacities_j: np.ndarray,
    length: int,
    column: int,
    batteries: np.ndarray,
    observations: np.ndarray,
) -> None:
    for b in range(start, stop):
        to_go = feature_of(float(max(length - batteries[b, 0].step, 0)))
        for u, capacity_j in enumerate(capacities_j):
            observations[b, u, column] = batteries[b, u].charge_j / capacity_j
            observations[b, u, column + 1] = batteries[b, u].is_on
            observations[b, u, column + 2] = to_go


class _EnergyTotals(Totals):
    """Sums the energy that was actually spent, since a silent UE consumes no circuit power."""

    def __init__(self, step_s: float) -> None:
        self._step_s = step_s
        self._energy_j: Any = 0.0

    def add(self, constraints: Constraints, info: Info) -> None:
        self._energy_j += info["energy_j"]

    def per_ue(self, part: Any, means: Info, steps: np.ndarray) -> Info:
        return {"consumed_w": ratio_or(self._energy_j, steps * self._step_s, 0.0)}


class Battery(Part):
    """Each UE's battery and harvester. The remaining charge limits the UE's transmit power."""

    setting = "battery_j"
    reads = ("step_duration_s", "sleep_power_w")
    marker = CHARGE
    per_drop = ("_batteries",)
    features = (
        features.PRESENT_LIMIT,
        features.WEIGHT,
        CHARGE,
        HARVESTING,
        features.STEPS_TO_GO,
    )

    _batteries: np.ndarray

    def __init__(self, config: CellConfig, length: int) -> None:
        assert config.battery_j is not None
        step_s = config.step_duration_s
        flip_chance = 0.0 if config.harvest_spell_s is None else step_s / config.harvest_spell_s
        self._model = _Model(config.battery_j, config.harvest_w, flip_chance, config.sleep_power_w, step_s)
        self._ues = network_of(config).ues
        self._capacities_j = config.battery_j * self._ues["devices"]
        self._length = length

    def begun(self, episodes: Episodes, mask: np.ndarray | None) -> Self:
        batteries = np.zeros((len(episodes.keys), len(self._ues)), BATTERY)
        _begin(len(batteries), 10 * len(self._ues), self._ues, self._model, episodes.keys, batteries)
        if mask is not None:
            batteries[~mask] = self._batteries[~mask]
        return self.copy_with(_batteries=batteries)

    def constrain(self, constraints: Constraints) -> Constraints:
        limits_w = empty(self._batteries.shape)
        _lower_limits(
            len(limits_w),
            1,
            self._ues,
            self._model.step_s,
            self._batteries,
            constraints.max_power_w,
            limits_w,
        )
        return new_tuple(Constraints, (limits_w, constraints.min_rate, constraints.weight))

    def advanced(self, before: State, result: StepResult, info: Info, advance: bool) -> Self:
        shape = self._batteries.shape
        batteries = empty(shape, BATTERY)
        out = new_tuple(_Energies, (empty(shape), empty(shape), empty(shape)))
        inputs = before.constraints.weight, result.powers_w
        _spend_and_harvest(
            shape[0], 20 * shape[1], self._ues, self._model, *inputs, self._batteries, batteries, out
        )
        info["battery_j"], info["harvested_j"], info["energy_j"] = out
        return self.copy_with(_batteries=batteries) if advance else self

    def write_features(self, rows: np.ndarray, columns: Mapping[Column, int]) -> None:
        _write(len(rows), 20, self._capacities_j, self._length, columns[CHARGE], self._batteries, rows)

    def user_arrays(self) -> Info:
        return {
            "battery_j": self._batteries["charge_j"].copy(),
            "harvesting": self._batteries["is_on"].copy(),
        }

    def measured(self, info: Info) -> Info:
        return {"consumed_power_w": info["energy_j"] / self._model.step_s}

    def totals(self) -> Totals:
        return _EnergyTotals(self._model.step_s)

    def gauge(self, index: int) -> Gauge:
        batteries = self._batteries[index]
        percent = 100 * batteries["charge_j"] / self._capacities_j
        texts = [
            f"{share:.0f}% charged, harvesting" if is_on else f"{share:.0f}% charged"
            for share, is_on in zip(percent, batteries["is_on"], strict=True)
        ]
        harvest_mw = 1e3 * self._model.harvest_w * self._ues["devices"]
        marks = Gauge("harvest (mW)", np.where(batteries["is_on"], harvest_mw, np.nan), harvest_mw.max(), [])
        return Gauge("charge (%)", percent, 100, texts, marks if self._model.harvest_w else None)
