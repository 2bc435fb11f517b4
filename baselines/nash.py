"""The Nash equilibrium, by repeated best response."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from d2d_gym.baselines.algorithm1 import L_MAX, respond_as_printed
from d2d_gym.baselines.water_filling import OBJECTIVES, deviations, floor_of, respond
from d2d_gym.radio.arrays import flat_drops
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.physics import NOISE, cell_table, heard_at, keep_within_limits, links_of
from d2d_gym.support.errors import check_choice, check_int, check_size
from d2d_gym.support.jit import assign, inline, kernel
from d2d_gym.support.threads import run_batch

GAP_TOLERANCE = 1e-6
# Algorithm 1 stops at its own tolerance, so its fixed points are equilibria only to about that.
PRINTED_GAP_TOLERANCE = 1e-3
_SETTLED, _PRINTED_SETTLED = 2e-8, 1e-5


@inline
def _damping(round_number: int) -> float:
    """The share of a best response that is taken. Undamped play circles for ever in some drops."""
    if round_number < 20:
        return 1.0
    if round_number < 120:
        return 0.5
    return 0.2 if round_number < 800 else 0.05


@kernel
def _play_rounds(
    start: int,
    stop: int,
    table: np.ndarray,
    for_ee: bool,
    as_printed: bool,
    sequential: bool,
    max_rounds: int,
    gains: np.ndarray,
    powers_w: np.ndarray,
    rounds: np.ndarray,
    history_w: np.ndarray,
) -> None:
    _, channels, links = powers_w.shape
    floors_w, out_w, depths_w = np.empty(channels), np.empty(channels), np.empty(len(table))
    before_w, trace = np.empty((channels, links)), np.empty((4, L_MAX))
    tolerance = _PRINTED_SETTLED if as_printed else _SETTLED
    for b in range(start, stop):
        cell, powers = gains[b], powers_w[b]
        faced_w = powers if sequential else before_w
        depths_w[:] = 0.0
        played, finishing = 0, False
        while played < max_rounds:
            share, settled = 1.0 if finishing else _damping(played), True
            if not sequential:
                assign(before_w, powers)
            for ue in range(len(table)):
                link, first, last = links_of(ue, channels, links)
                for k in range(first, last):
                    floors_w[k] = floor_of(
                        heard_at(cell, faced_w, table[0, NOISE], k, link), cell[k, link, link]
                    )
                if as_printed:
                    respond_as_printed(floors_w[first:last], table[ue], for_ee, out_w[first:last], trace)
                else:
                    depths_w[ue] = respond(
                        floors_w[first:last], table[ue], for_ee, depths_w[ue], out_w[first:last]
                    )
                moved_w, sent_w = 0.0, 0.0
                for k in range(first, last):
                    moved_w, sent_w = moved_w + abs(out_w[k] - powers[k, link]), sent_w + out_w[k]
                    powers[k, link] = (1.0 - share) * powers[k, link] + share * out_w[k]
                settled &= moved_w <= tolerance * sent_w
            if played < history_w.shape[1]:
                assign(history_w[b, played], powers)
            played += 1
            if finishing or (settled and share == 1.0):
                break
            # One undamped round clears the traces of power that damping leaves on abandoned channels.
            finishing = settled
        keep_within_limits(table, powers)
        rounds[b] = played
        for later in range(played - 1, history_w.shape[1]):
            assign(history_w[b, later], powers)


@dataclass(frozen=True)
class NashResult:
    """An equilibrium per drop. Leading axes are the batch.

    Attributes:
        powers: in watts, shape (..., K, N+1). Where not converged, the last round's.
        converged: whether `nash_gap` is at most 1e-6 (1e-3 for Algorithm 1).
        iterations: the rounds played.
        nash_gap: the largest relative gain that one UE could get by changing its own powers.
        history: the powers after each of the first rounds, (..., history_rounds, K, N+1), if asked for.
    """

    powers: np.ndarray
    converged: np.ndarray
    iterations: np.ndarray
    nash_gap: np.ndarray
    history: np.ndarray | None


def solve_nash(
    config: CellConfig,
    gains: ArrayLike,
    objective: str = "ee",
    *,
    method: str = "exact",
    updates: str = "sequential",
    initial_powers: ArrayLike | None = None,
    max_rounds: int = 5000,
    history_rounds: int = 0,
) -> NashResult:
    """The equilibrium of the EE or SE game on `gains`, shape (..., K, N+1, N+1).

    Args:
        objective: what each UE maximises: "ee" or "se".
        method: "exact" best responses, or "algorithm1" as the paper prints it.
        updates: "sequential" (the pairs, then the cellular UEs) or "simultaneous".
        initial_powers: where play starts; silence by default.
        max_rounds: when to give up. Updates are damped from round 21 on.
        history_rounds: how many rounds of powers to return. A settled drop repeats its last.
    """
    for_ee = check_choice("objective", objective, OBJECTIVES) == "ee"
    as_printed = check_choice("method", method, ("exact", "algorithm1")) == "algorithm1"
    sequential = check_choice("updates", updates, ("sequential", "simultaneous")) == "sequential"
    max_rounds = check_int("max_rounds", max_rounds, 1, 10**6)
    kept = check_int("history_rounds", history_rounds, 0, max_rounds)
    start_w = np.zeros(config.powers_shape) if initial_powers is None else initial_powers
    flat, powers_w, batch = flat_drops(config, gains, start_w)
    check_size("The history", (kept, *powers_w.shape), "Lower history_rounds.")
    table, powers_w = cell_table(config), powers_w.copy()
    rounds, history_w = np.empty(len(flat), np.int64), np.empty((len(flat), kept, *config.powers_shape))
    settings = table, for_ee, as_printed, sequential, max_rounds
    work = 20 * (flat[0].size + 50 * len(table))
    run_batch(_play_rounds, len(flat), work, *settings, flat, powers_w, rounds, history_w)
    gap = deviations(table, flat, powers_w, for_ee)[1][2].max(axis=-1).reshape(batch)
    return NashResult(
        powers=powers_w.reshape(*batch, *config.powers_shape),
        converged=gap <= (PRINTED_GAP_TOLERANCE if as_printed else GAP_TOLERANCE),
        iterations=rounds.reshape(batch),
        nash_gap=gap,
        history=history_w.reshape(*batch, kept, *config.powers_shape) if kept else None,
    )
