"""Dynamic programming for one UE with a deadline: what a backlog will cost, and what to send now.

Backlogs are in bit/s/Hz, as the rate that would clear them in one step. Costs are in watts times steps.
"""

import math
from typing import NamedTuple

import numpy as np

from d2d_gym.baselines.solvers.water_filling import DEAD_FLOOR_W, Filling, fill_to_rate, rate_and_power
from d2d_gym.radio.network import Ue
from d2d_gym.radio.physics import consumed_power
from d2d_gym.support.jit import assign, inline, kernel

# A UE's usual floor, against its power limit.
LEVELS_DB = np.arange(-60.0, 21, 4)
_PARTS = 24


class Plan(NamedTuple):
    """A UE's expected costs: `cost[level, n, j]` for sending `j * part` in n steps, beyond sleeping."""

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
    now = np.zeros((len(floors_w), cost.shape[1]))
    for m in range(len(floors_w)):
        filling = Filling(floors_w[m], np.empty_like(floors_w[m]), np.empty_like(floors_w[m]))
        for j in range(1, cost.shape[1]):
            now[m, j] = _cost_now(filling, ues[0], j * part, sleep_w)
    for n in range(1, len(cost)):
        for j in range(cost.shape[1]):
            for m in range(len(now)):
                least = np.inf
                for sent in range(j + 1):
                    least = min(least, now[m, sent] + cost[n - 1, j - sent])
                cost[n, j] += least / len(now)


def energy_to_go(
    ues: np.ndarray, fades: np.ndarray, most: float, steps: int, sleep_w: float, lateness: float
) -> Plan:
    """Return the plan of `ues[0]` for backlogs up to `most`, if each step draws one of the `fades` (M, K)."""
    limit_w = float(ues["max_power_w"][0])
    cost = np.zeros((len(LEVELS_DB), steps + 1, _PARTS + 1))
    # What is left costs more the more it is, so that a UE that will be late still sends what is cheap.
    cost[:, 0, 1:] = lateness * consumed_power(limit_w, ues[0]) * np.linspace(1, 2, _PARTS)
    for level_db, level_cost in zip(LEVELS_DB, cost, strict=True):
        _solve(ues, limit_w * 10 ** (level_db / 10) / fades, most / _PARTS, sleep_w, level_cost)
    return Plan(cost, most / _PARTS, limit_w, sleep_w)


@inline
def _cost_later(plan: Plan, level: float, steps: int, backlog: float) -> float:
    """Return the cost of a backlog, interpolated geometrically in the level and linearly in the backlog."""
    horizon = plan.cost.shape[1] - 1
    place = backlog / plan.part
    # Steps beyond the plan's count as several such spans, as far as the backlog can be split.
    spans = max(1.0, min(steps / horizon, place / 2))
    place = max(place / spans, 1.0)
    low = min(int(level), len(plan.cost) - 2)
    j = min(int(place), _PARTS - 1)
    n = min(steps, horizon)
    logged = 0.0
    for side in range(2):
        row = plan.cost[low + side, n]
        between = row[j] + (place - j) * (row[j + 1] - row[j])
        logged += abs(level - low - 1 + side) * math.log(max(between, 1e-300))
    return spans * math.exp(logged)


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
    """Return powers (B, A, K) for A `ues` that must send `due` (B, A), now and in `later` further steps.

    A part of it is sent against `floors_w`, and all of it against the higher `safe_w`. `level` is each UE's
    place among `LEVELS_DB`.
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
