"""The battery: the part that makes a watt spent now missing later."""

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
from d2d_gym.radio.physics import consumed_power, sent_power
from d2d_gym.support.jit import inline, new_tuple, no_alloc, over_batch, record

# A UE's battery before a step, and whether its harvester is on in that step.
CELL = record(key=np.uint64, step=int, charge_j=float, is_on=bool)
CHARGE = Column("charge, as a share of the capacity")
HARVESTING = Column("1 while the harvester is on")


class _Model(NamedTuple):
    """The settings of one device. A harvester flips with `flip_chance`; at 0 it is always on."""

    capacity_j: float
    harvest_w: float
    flip_chance: float
    sleep_power_w: float
    step_s: float


class _Energies(NamedTuple):
    """What a step did, under the names that the info gives it. All have shape (B, U)."""

    battery_j: np.ndarray
    harvested_j: np.ndarray
    energy_j: np.ndarray


@over_batch
@no_alloc
def _begin(
    start: int, stop: int, ues: np.ndarray, model: _Model, keys: np.ndarray, cells: np.ndarray
) -> None:
    for b in range(start, stop):
        for u, ue in enumerate(ues):
            cell = cells[b, u]
            cell.key = child(child(keys[b], HARVESTER), u)
            cell.step = 0
            cell.charge_j = 0.5 * model.capacity_j * ue.devices
            cell.is_on = model.harvest_w > 0.0 and (model.flip_chance == 0.0 or uniform_at(cell.key, 0) < 0.5)


@inline
def _affordable_w(charge_j: float, ue: Any, step_s: float) -> float:
    """Return the most that a UE can send for a step. This is the reverse of `consumed_power`."""
    limit_w = (charge_j / step_s - ue.circuit_power_w) * ue.pa_efficiency
    return limit_w if limit_w > RESIDUE * ue.max_power_w else 0.0


@over_batch
@no_alloc
def _lower_limits(
    start: int,
    stop: int,
    ues: np.ndarray,
    step_s: float,
    cells: np.ndarray,
    limits_w: np.ndarray,
    out_w: np.ndarray,
) -> None:
    for b in range(start, stop):
        for u, ue in enumerate(ues):
            out_w[b, u] = min(limits_w[b, u], _affordable_w(cells[b, u].charge_j, ue, step_s))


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
            cell = after[b, u]
            sent_w = sent_power(powers_w[b], ue)
            consumed_w = consumed_power(sent_w, ue) if sent_w > 0.0 else model.sleep_power_w * ue.devices
            spent_j = min(consumed_w * model.step_s, cell.charge_j) if weight[b, u] > 0.0 else 0.0
            harvested_j = model.harvest_w * ue.devices * model.step_s if cell.is_on else 0.0
            cell.charge_j = min(cell.charge_j - spent_j + harvested_j, model.capacity_j * ue.devices)
            cell.step += 1
            if model.harvest_w > 0.0 and uniform_at(cell.key, cell.step) < model.flip_chance:
                cell.is_on = not cell.is_on
            out.battery_j[b, u] = cell.charge_j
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
    cells: np.ndarray,
    rows: np.ndarray,
) -> None:
    for b in range(start, stop):
        to_go = feature_of(float(max(length - cells[b, 0].step, 0)))
        for u, capacity_j in enumerate(capacities_j):
            rows[b, u, column] = cells[b, u].charge_j / capacity_j
            rows[b, u, column + 1] = cells[b, u].is_on
            rows[b, u, column + 2] = to_go


class _EnergyTotals(Totals):
    """Counts the energy that was spent, as a silent UE pays for no circuits."""

    def __init__(self, step_s: float) -> None:
        self._step_s = step_s
        self._energy_j: Any = 0.0

    def add(self, constraints: Constraints, info: Info) -> None:
        self._energy_j += info["energy_j"]

    def per_ue(self, part: Any, means: Info, steps: np.ndarray) -> Info:
        return {"consumed_w": ratio_or(self._energy_j, steps * self._step_s, 0.0)}


class Battery(Part):
    """Each UE's battery and harvester. A UE can send only what its charge pays for."""

    setting = "battery_j"
    reads = ("step_duration_s", "sleep_power_w")
    marker = CHARGE
    per_drop = ("_cells",)
    features = (
        features.PRESENT_LIMIT,
        features.WEIGHT,
        CHARGE,
        HARVESTING,
        features.STEPS_TO_GO,
    )

    _cells: np.ndarray

    def __init__(self, config: CellConfig, length: int) -> None:
        assert config.battery_j is not None
        step_s = config.step_duration_s
        flip_chance = 0.0 if config.harvest_spell_s is None else step_s / config.harvest_spell_s
        self._model = _Model(config.battery_j, config.harvest_w, flip_chance, config.sleep_power_w, step_s)
        self._ues = network_of(config).ues
        self._capacities_j = config.battery_j * self._ues["devices"]
        self._length = length

    def begun(self, episodes: Episodes, mask: np.ndarray | None) -> Self:
        cells = np.zeros((len(episodes.keys), len(self._ues)), CELL)
        _begin(len(cells), 10 * len(self._ues), self._ues, self._model, episodes.keys, cells)
        if mask is not None:
            cells[~mask] = self._cells[~mask]
        return self.copy_with(_cells=cells)

    def constrain(self, constraints: Constraints) -> Constraints:
        limits_w = empty(self._cells.shape)
        _lower_limits(
            len(limits_w), 1, self._ues, self._model.step_s, self._cells, constraints.max_power_w, limits_w
        )
        return new_tuple(Constraints, (limits_w, constraints.min_rate, constraints.weight))

    def advanced(self, before: State, move: StepResult, info: Info, advance: bool) -> Self:
        shape = self._cells.shape
        cells = empty(shape, CELL)
        out = new_tuple(_Energies, (empty(shape), empty(shape), empty(shape)))
        played = before.constraints.weight, move.powers_w
        _spend_and_harvest(shape[0], 20 * shape[1], self._ues, self._model, *played, self._cells, cells, out)
        info["battery_j"], info["harvested_j"], info["energy_j"] = out
        return self.copy_with(_cells=cells) if advance else self

    def write_features(self, rows: np.ndarray, columns: Mapping[Column, int]) -> None:
        _write(len(rows), 20, self._capacities_j, self._length, columns[CHARGE], self._cells, rows)

    def shown(self) -> Info:
        return {"battery_j": self._cells["charge_j"].copy(), "harvesting": self._cells["is_on"].copy()}

    def measured(self, info: Info) -> Info:
        return {"consumed_power_w": info["energy_j"] / self._model.step_s}

    def totals(self) -> Totals:
        return _EnergyTotals(self._model.step_s)

    def gauge(self, index: int) -> Gauge:
        cells = self._cells[index]
        percent = 100 * cells["charge_j"] / self._capacities_j
        texts = [
            f"{share:.0f}% charged, harvesting" if is_on else f"{share:.0f}% charged"
            for share, is_on in zip(percent, cells["is_on"], strict=True)
        ]
        harvest_mw = 1e3 * self._model.harvest_w * self._ues["devices"]
        marks = Gauge("harvest (mW)", np.where(cells["is_on"], harvest_mw, np.nan), harvest_mw.max(), [])
        return Gauge("charge (%)", percent, 100, texts, marks if self._model.harvest_w else None)
