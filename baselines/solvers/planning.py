"""Dynamic programming for one UE with a deadline: the expected cost of a backlog, and the powers to use now.

A backlog is measured in bit/s/Hz, as the rate that would clear it in one step. Costs are in watt-steps.
"""

import math
from typing import NamedTuple

import numpy as np

from d2d_gym.baselines.solvers.water_filling import DEAD_FLOOR_W, Filling, fill_to_rate, rate_and_power
from d2d_gym.radio.network import Ue
from d2d_gym.radio.physics import consumed_power
from d2d_gym.support.jit import assign, inline, kernel

# The grid of a UE's typical water-filling floor, in dB relative to its power limit.
LEVELS_DB = np.arange(-60.0, 21, 4)
_PARTS = 24


class Plan(NamedTuple):
    """A UE's expected energy beyond sleep power: `cost[level, n, j]` to transmit `j * part` in n steps."""

    cost: np.ndarray
    part: float
    limit_w: float
    sleep_w: float


@inline
def _cost_now(filling: Filling, ue: Ue, wanted: float, sleep_w: float) -> float:
    """Set the powers for the `wanted` rate. Return their cost, which is infinite if the limit is too low."""
    fill_to_rate(filling, ue, wanted)
    ue_rate, consumed_w = rate_and_power(filling, ue)
    return consumed_w - sleep_w if ue_rate >= wanted * (1 - 1e-9) else np.inf


@kernel
def _solve(ues: np.ndarray, floors_w: np.ndarray, part: float, sleep_w: float, cost: np.ndarray) -> None:
    """Fill `cost` (steps + 1, parts + 1) from its first row, for the equally likely `floors_w` (M, K)."""
    step_cost = np.zeros((len(floors_w), cost.shape[1]))
    for m in range(len(floors_w)):
        filling = Filling(floors_w[m], np.empty_like(floors_w[m]), np.empty_like(floors_w[m]))
        for j in range(1, cost.shape[1]):
            step_cost[m, j] = _cost_now(filling, ues[0], j * part, sleep_w)
    for n in range(1, len(cost)):
        for j in range(cost.shape[1]):
            for m in range(len(step_cost)):
                least = np.inf
                for sent in range(j + 1):
                    least = min(least, step_cost[m, sent] + cost[n - 1, j - sent])
                cost[n, j] += least / len(step_cost)


def energy_to_go(
    ues: np.ndarray, fades: np.ndarray, max_backlog: float, steps: int, sleep_w: float, lateness: float
) -> Plan:
    """Return the plan of `ues[0]` for backlogs up to `max_backlog`. Each step draws from `fades` (M, K)."""
    limit_w = float(ues["max_power_w"][0])
    cost = np.zeros((len(LEVELS_DB), steps + 1, _PARTS + 1))
    # The penalty grows with the backlog, so a UE that will be late still transmits when it is cheap.
    cost[:, 0, 1:] = lateness * consumed_power(limit_w, ues[0]) * np.linspace(1, 2, _PARTS)
    for level_db, level_cost in zip(LEVELS_DB, cost, strict=True):
        _solve(ues, limit_w * 10 ** (level_db / 10) / fades, max_backlog / _PARTS, sleep_w, level_cost)
    return Plan(cost, max_backlog / _PARTS, limit_w, sleep_w)


@inline
def _cost_later(plan: Plan, level: float, steps: int, backlog: float) -> float:
    """Return the cost of a backlog, interpolated geometrically in the level and linearly in the backlog."""
    horizon = plan.cost.shape[1] - 1
    position = backlog / plan.part
    # A deadline beyond the plan's horizon is treated as several horizons that share the backlog.
    spans = max(1.0, min(steps / horizon, position / 2))
    position = max(position / spans, 1.0)
    low = min(int(level), len(plan.cost) - 2)
    j = min(int(position), _PARTS - 1)
    n = min(steps, horizon)
    log_cost = 0.0
    for side in range(2):
        costs = plan.cost[low + side, n]
        between = costs[j] + (position - j) * (costs[j + 1] - costs[j])
        log_cost += abs(level - low - 1 + side) * math.log(max(between, 1e-300))
    return spans * math.exp(log_cost)


@kernel
def choose_powers(
    plan: Plan,
    ues: np.ndarray,
    floors_w: np.ndarray,
    safe_w: np.ndarray,
    due: np.ndarray,
    later: np.ndarray,
    level: np.ndarray,
) -> np.ndarray:
    """Return powers (B, A, K) for A `ues` that must transmit `due` (B, A) now and in `later` further steps.

    A partial transmission is planned against `floors_w`, and a complete one against the higher `safe_w`.
    `level` is each UE's fractional index into `LEVELS_DB`.
    """
    powers_w = np.zeros(floors_w.shape)
    channels = floors_w.shape[2]
    filling = Filling(np.empty(channels), np.empty(channels), np.empty(channels))
    for b in range(len(due)):
        for a, ue in enumerate(ues):
            if due[b, a] == 0.0:
                continue
            least = _cost_later(plan, level[b, a], later[b, a], due[b, a]) if later[b, a] else np.inf
            for parts in range(1 if later[b, a] else _PARTS, _PARTS + 1):
                sent = due[b, a] * parts / _PARTS
                for k in range(channels):
                    floor_w = safe_w[b, a, k] if parts == _PARTS else floors_w[b, a, k]
                    filling.floors_w[k] = min(floor_w, DEAD_FLOOR_W)
                cost = _cost_now(filling, ue, sent, plan.sleep_w)
                if parts < _PARTS:
                    cost += _cost_later(plan, level[b, a], later[b, a], due[b, a] - sent)
                if cost < least or later[b, a] == 0:
                    least = cost
                    assign(powers_w[b, a], filling.powers_w)
    return powers_w
