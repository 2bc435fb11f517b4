"""The Nash equilibrium, by iterated best responses."""

from dataclasses import dataclass
from typing import NamedTuple, Unpack

import numpy as np
from numpy.typing import ArrayLike

from d2d_gym.baselines.solvers import responses
from d2d_gym.baselines.solvers.algorithm1 import ITERATION, L_MAX
from d2d_gym.baselines.solvers.responses import ResponseMethod, fill_floors, respond
from d2d_gym.baselines.solvers.water_filling import Filling
from d2d_gym.radio.arrays import with_batch
from d2d_gym.radio.config import CellConfig, check_config
from d2d_gym.radio.gain_source import Form, Gains, flat_drops, takes_form
from d2d_gym.radio.network import Network, Ue, network_of
from d2d_gym.radio.physics import keep_within_limits
from d2d_gym.support.errors import check_choice, check_int, check_size
from d2d_gym.support.jit import assign, inline, kernel, subroutine, unsigned
from d2d_gym.support.memory import within_memory
from d2d_gym.support.threads import run_stoppable

GAP_TOLERANCE = 1e-6
# Algorithm 1 stops at its own tolerance, so its fixed points are equilibria only to about that.
PRINTED_GAP_TOLERANCE = 1e-3
_SETTLED = 2e-8
_PRINTED_SETTLED = 1e-5
# Discrete actions cannot be damped, so a drop either converges quickly or cycles for ever.
_DISCRETE_ROUNDS = 50
# From this many links on, interference is updated incrementally. This is faster, but rounds differently.
_MANY_LINKS = 1000
# A negligible fraction of the power limit. Damping leaves such residues on the channels that a UE has left.
_NO_POWER = 1e-24
# A damped round at most halves a power, so in this many rounds a sum loses at most 16 bits to rounding.
_ROUNDS_PER_SUM = 16


class Schedule(NamedTuple):
    """The order and number of rounds of best responses.

    Attributes:
        incremental: whether the interference is updated after each UE's response. See `_update_interference`.
    """

    sequential: bool = True
    max_rounds: int = 5000
    history_rounds: int = 0
    incremental: bool = False


class _Scratch(NamedTuple):
    """Working arrays for one drop.

    `depths_w` (U,) holds the water depth of each UE's last response, and `before_w` (K, L) the powers at the
    start of the round. `measured_w` (K, L) is the interference plus noise under the powers `counted_w`. Both
    are empty unless `Schedule.incremental` is set. `halt` is the stop flag of `run_stoppable`.
    """

    filling: Filling
    trace: np.ndarray
    depths_w: np.ndarray
    before_w: np.ndarray
    measured_w: np.ndarray
    counted_w: np.ndarray
    halt: np.ndarray


@inline
def _damping(round_number: int) -> float:
    """Return the step size towards the best response. Without damping, some drops cycle for ever."""
    if round_number < 20:
        return 1.0
    if round_number < 120:
        return 0.5
    return 0.2 if round_number < 800 else 0.05


@subroutine
def _update_interference(
    network: Network, gains: np.ndarray, powers_w: np.ndarray, ue: Ue, scratch: _Scratch
) -> None:
    """Add the change in a UE's powers to the interference at all other receivers.

    This reads the gains in memory order, and only for powers that changed. In a large network, few change.
    """
    for k in range(ue.first_channel, ue.end_channel):
        change_w = powers_w[k, ue.link] - scratch.counted_w[k, ue.link]
        if abs(change_w) > _NO_POWER * ue.max_power_w:
            tx_gains = gains[k, ue.link]
            sums_w = scratch.measured_w[k]
            unchanged_w = scratch.measured_w[k, ue.link]
            for r in range(len(tx_gains)):
                sums_w[r] = max(sums_w[r] + change_w * tx_gains[r], network.noise_w)
            sums_w[ue.link] = unchanged_w
            scratch.counted_w[k, ue.link] = powers_w[k, ue.link]


@subroutine
def _recompute_interference(
    network: Network, gains: np.ndarray, powers_w: np.ndarray, scratch: _Scratch
) -> None:
    """Recompute each receiver's interference, which clears the rounding errors of incremental updates."""
    scratch.measured_w[:] = network.noise_w
    scratch.counted_w[:] = 0.0
    for ue in network.ues:
        _update_interference(network, gains, powers_w, ue, scratch)


@inline
def _run_round(
    network: Network,
    response: ResponseMethod,
    gains: np.ndarray,
    others_w: np.ndarray,
    powers_w: np.ndarray,
    share: float,
    scratch: _Scratch,
) -> bool:
    """Move each UE in turn by `share` of the way to its best response. Return whether all had converged."""
    settled = True
    for_ee, discrete_levels, as_printed = response
    tolerance = _SETTLED if as_printed is None else _PRINTED_SETTLED
    for u in range(len(network.ues)):
        ue = network.ues[u]
        filling = fill_floors(network, gains, others_w, scratch.measured_w, ue, scratch.filling)
        respond(filling, ue, for_ee, discrete_levels, as_printed, scratch.depths_w[u], scratch.trace)
        change_w = 0.0
        sent_w = 0.0
        depth_w = 0.0
        link = unsigned(ue.link)
        for j in range(len(filling.powers_w)):
            k = unsigned(ue.first_channel + j)
            best_w = filling.powers_w[j]
            change_w = change_w + abs(best_w - powers_w[k, link])
            sent_w = sent_w + best_w
            depth_w = max(depth_w, best_w)
            powers_w[k, link] = (1.0 - share) * powers_w[k, link] + share * best_w
        scratch.depths_w[u] = depth_w
        if len(scratch.measured_w):
            _update_interference(network, gains, others_w, ue, scratch)
        settled &= change_w <= tolerance * sent_w
    return settled


@subroutine
def _settle(
    network: Network,
    response: ResponseMethod,
    schedule: Schedule,
    gains: np.ndarray,
    powers_w: np.ndarray,
    history_w: np.ndarray,
    scratch: _Scratch,
) -> int:
    """Iterate the best responses of one drop in place, and return the number of rounds."""
    others_w = powers_w if schedule.sequential else scratch.before_w
    num_rounds = 0
    finishing = False
    while num_rounds < schedule.max_rounds and not scratch.halt[0]:
        share = 1.0 if finishing or response.discrete_levels is not None else _damping(num_rounds)
        if not schedule.sequential:
            assign(others_w, powers_w)
        if schedule.incremental and (
            share == 1.0 or num_rounds % _ROUNDS_PER_SUM == 0 or not schedule.sequential
        ):
            _recompute_interference(network, gains, others_w, scratch)
        settled = _run_round(network, response, gains, others_w, powers_w, share, scratch)
        if num_rounds < len(history_w):
            assign(history_w[num_rounds], powers_w)
        num_rounds += 1
        if finishing or (settled and share == 1.0):
            break
        # One undamped round clears the residual power that damping leaves on unused channels.
        finishing = settled
    keep_within_limits(network, powers_w)
    for later in range(max(num_rounds - 1, 0), len(history_w)):
        assign(history_w[later], powers_w)
    return num_rounds


@kernel
def _settle_all(
    start: int,
    stop: int,
    halt: np.ndarray,
    network: Network,
    response: ResponseMethod,
    schedule: Schedule,
    gains: np.ndarray,
    powers_w: np.ndarray,
    history_w: np.ndarray,
    rounds: np.ndarray,
) -> None:
    filling = responses.new_filling(len(network.links))
    trace = np.empty(L_MAX, ITERATION)
    depths_w = np.empty(network.ues.shape[1])
    before_w = np.empty(network.links.shape)
    measured_w = np.empty((len(before_w) * schedule.incremental, gains.shape[-1]))
    scratch = _Scratch(filling, trace, depths_w, before_w, measured_w, np.empty_like(measured_w), halt)
    for b in range(start, stop):
        if halt[0]:
            return
        drop = responses.of_drop(network, b)
        for u, ue in enumerate(drop.ues):
            overhead_w = ue.pa_efficiency * ue.circuit_power_w / (ue.end_channel - ue.first_channel)
            scratch.depths_w[u] = overhead_w * (1.0 if ue.is_cellular else 0.4)
        rounds[b] = _settle(drop, response, schedule, gains[b], powers_w[b], history_w[b], scratch)


@dataclass(frozen=True)
class NashResult:
    """An equilibrium for each drop. The leading axes are the batch axes.

    Attributes:
        powers: in watts, shape (..., K, L). A drop that did not converge has the powers of its last round.
        converged: whether `nash_gap` is at most 1e-6 (1e-3 for Algorithm 1).
        iterations: the number of rounds of best responses.
        nash_gap: the largest relative gain that one UE could get by changing its own powers.
        history: the powers after each of the first rounds, (..., history_rounds, K, L), if requested.
    """

    powers: np.ndarray
    converged: np.ndarray
    iterations: np.ndarray
    nash_gap: np.ndarray
    history: np.ndarray | None


def equilibrium(
    network: Network,
    response: ResponseMethod,
    gains: np.ndarray,
    start_w: np.ndarray | None = None,
    schedule: Schedule | None = None,
) -> NashResult:
    """Run `solve_nash` on checked arrays with one batch axis. The default start is zero power."""
    schedule = schedule or (
        Schedule() if response.discrete_levels is None else Schedule(max_rounds=_DISCRETE_ROUNDS)
    )
    if gains.shape[-1] >= _MANY_LINKS:
        schedule = schedule._replace(incremental=True)
    powers_w = np.zeros(gains.shape[:-1]) if start_w is None else start_w.copy()
    rounds = np.empty(len(gains), np.int64)
    history_w = np.empty((len(gains), schedule.history_rounds, *network.links.shape))
    work = 20 * (gains[0].size + 50 * network.ues.shape[-1])
    printed = response.as_printed
    arrays = (gains, powers_w, history_w, rounds)
    # In the worst case a drop runs every round, and Algorithm 1 takes thousands of steps per response.
    worst = work * schedule.max_rounds * (1000 if printed else 1) // 4
    batched = responses.with_batch_axis(network)
    run_stoppable(_settle_all, len(gains), work, worst, batched, response, schedule, *arrays)
    gap = responses.nash_gaps(network, response._replace(as_printed=None), gains, powers_w)
    converged = gap <= (PRINTED_GAP_TOLERANCE if printed else GAP_TOLERANCE)
    return NashResult(powers_w, converged, rounds, gap, history_w if schedule.history_rounds else None)


@takes_form
@within_memory()
def solve_nash(
    config: CellConfig,
    gains: Gains,
    objective: str = "ee",
    *,
    method: str = "exact",
    updates: str = "sequential",
    initial_powers: ArrayLike | None = None,
    max_rounds: int = 5000,
    history_rounds: int = 0,
    **form: Unpack[Form],
) -> NashResult:
    """Find a Nash equilibrium of the EE or SE game by iterated best responses.

    Args:
        config: the scenario's `CellConfig`.
        gains: linear power gains of shape (..., K, L, L), or the path of a file of gains. The keywords
            `axes`, `variable` and `unit` describe the format, as in `load_gains`.
        objective: what each UE maximises: "ee" (energy efficiency) or "se" (rate).
        method: "exact" for exact best responses, or "algorithm1" for Algorithm 1 of Zhou et al.
        updates: "sequential" (the pairs, then the cellular UEs) or "simultaneous".
        initial_powers: the powers to start from, in watts, shape (..., K, L). The default is zero power.
        max_rounds: the maximum number of rounds. Updates are damped from round 21 on.
        history_rounds: the number of rounds whose powers are returned in `history`. A drop that converges
            earlier repeats its final powers.

    Returns:
        An object with the final `powers` (..., K, L) in watts, and three arrays of shape (...). `iterations`
        is the number of rounds, and `nash_gap` is the largest relative gain that one UE could get by changing
        its own powers. `converged` says whether that gap is at most 1e-6, or 1e-3 for "algorithm1".
        `history` has shape (..., history_rounds, K, L), and is None if `history_rounds` is 0.

    Example:
        >>> config = d2d_gym.CellConfig()
        >>> nash = d2d_gym.baselines.solve_nash(config, d2d_gym.sample_gains(config, 10))
        >>> nash.powers.shape, bool(nash.converged.all())
        ((10, 3, 6), True)
    """
    check_config(config)
    as_printed = check_choice("method", method, ("exact", "algorithm1")) == "algorithm1"
    response = responses.response_for(objective, as_printed)
    sequential = check_choice("updates", updates, ("sequential", "simultaneous")) == "sequential"
    max_rounds = check_int("max_rounds", max_rounds, 1, 10**6)
    kept = check_int("history_rounds", history_rounds, 0, max_rounds)
    start_w = np.zeros(config.powers_shape) if initial_powers is None else initial_powers
    flat, powers_w, batch = flat_drops(config, gains, start_w, form)
    check_size("The history", (kept, *powers_w.shape), "Lower history_rounds.")
    result = equilibrium(network_of(config), response, flat, powers_w, Schedule(sequential, max_rounds, kept))
    return with_batch(result, batch)
