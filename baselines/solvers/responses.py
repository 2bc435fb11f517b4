"""One UE's best response to the powers of the others: exact, as the paper prints it, or from a menu."""

from dataclasses import dataclass
from typing import Literal, NamedTuple, Unpack

import numpy as np
from numpy.typing import ArrayLike

from d2d_gym.baselines.solvers.algorithm1 import ITERATION, L_MAX, respond_as_printed
from d2d_gym.baselines.solvers.water_filling import Filling, floor_of, rate_and_power, water_fill
from d2d_gym.game.actions import Actions, level_power_w, share_of_limit
from d2d_gym.game.objectives import SUM_EE, counts_energy
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.gain_source import Form, Gains, flat_drops, takes_form
from d2d_gym.radio.measurement import achieve
from d2d_gym.radio.network import Network, Ue, network_of
from d2d_gym.radio.physics import consumed_power, energy_efficiency, interference_at, qos_shortfall, rate
from d2d_gym.support.errors import check_choice
from d2d_gym.support.jit import allocating_subroutine, inline, kernel, subroutine, unsigned
from d2d_gym.support.threads import run_batch


class ResponseMethod(NamedTuple):
    """How a UE responds: exactly, unless `menu` or `as_printed` is set.

    Numba leaves out a branch on an argument that is None, so only the chosen method is compiled.

    Attributes:
        for_ee: whether it maximises its EE, or else its rate.
        discrete_levels: the levels of discrete actions that it picks from; see `Actions.discrete_levels`.
        as_printed: True for Algorithm 1 of the paper.
    """

    for_ee: bool = True
    discrete_levels: np.ndarray | None = None
    as_printed: Literal[True] | None = None


def response_for(objective: str, as_printed: bool = False) -> ResponseMethod:
    for_ee = check_choice("objective", objective, ("ee", "se")) == "ee"
    return ResponseMethod(for_ee, None, as_printed or None)


def response_among(actions: Actions, objective: int = SUM_EE) -> ResponseMethod:
    """Return the method of the best response among these actions. Each utility rises with EE or rate."""
    return ResponseMethod(
        counts_energy(objective), actions.discrete_levels if len(actions.discrete_levels) else None
    )


def with_batch_axis(network: Network) -> Network:
    """Return the network with `ues` of shape (1 or B, U). With parts, each drop has its own terms."""
    return network._replace(ues=np.atleast_2d(network.ues))


@allocating_subroutine
def of_drop(network: Network, b: int) -> Network:
    """Return the network of drop `b`. This is the reverse of `with_batch_axis`."""
    return Network(network.ues[b % len(network.ues)], network.links, network.noise_w)


@allocating_subroutine
def new_filling(channels: int) -> Filling:
    return Filling(np.empty(channels), np.empty(channels), np.empty(channels))


@subroutine
def _pick_from_menu(filling: Filling, ue: Ue, for_ee: bool, discrete_levels: np.ndarray) -> None:
    """Pick the choice of highest EE or rate among those that meet the UE's QoS, or else of highest rate."""
    channel = 0
    for k in range(len(filling.floors_w)):
        filling.powers_w[k] = 0.0
        channel = k if filling.floors_w[k] < filling.floors_w[channel] else channel
    best = -qos_shortfall(0.0, ue.min_rate), 0.0
    for action in discrete_levels:
        power_w = level_power_w(share_of_limit(action), ue)
        ue_rate = min(rate(power_w / filling.floors_w[channel]), ue.max_rate)
        worth = energy_efficiency(ue_rate, consumed_power(power_w, ue)) if for_ee else ue_rate
        merit = -qos_shortfall(ue_rate, ue.min_rate), worth
        if merit > best:
            best = merit
            filling.powers_w[channel] = power_w


@inline
def fill_floors(
    network: Network, gains: np.ndarray, faced_w: np.ndarray, heard_w: np.ndarray, ue: Ue, space: Filling
) -> Filling:
    """Return the UE's floors on its channels, if the others send `faced_w` (K, L).

    `heard_w` (K, L) is the interference plus noise at each receiver, or empty if that is yet to be summed.
    The result lies in `space`, so only a function that does not allocate may call this.
    """
    count = ue.end_channel - ue.first_channel
    link = unsigned(ue.link)
    for j in range(count):
        k = ue.first_channel + j
        if len(heard_w):
            interference_noise_w = heard_w[unsigned(k), link]
        else:
            interference_noise_w = interference_at(gains, faced_w, network.noise_w, k, ue.link)
        space.floors_w[j] = floor_of(interference_noise_w, gains[unsigned(k), link, link])
    return Filling(space.floors_w[:count], space.powers_w[:count], space.sinrs[:count])


@inline
def respond(
    filling: Filling,
    ue: Ue,
    for_ee: bool,
    discrete_levels: np.ndarray | None,
    as_printed: Literal[True] | None,
    guess_w: float,
    trace: np.ndarray,
) -> None:
    """Set the powers to the UE's best response to its floors.

    The three arguments after `ue` are the fields of a `ResponseMethod`. They are passed one by one
    because Numba leaves out a branch only for an argument that is None, and not for a field.
    `guess_w` is near the UE's highest power, or 0. Only Algorithm 1 fills `trace`.
    """
    if ue.is_fixed:
        filling.powers_w[0] = ue.max_power_w
    elif discrete_levels is not None:
        _pick_from_menu(filling, ue, for_ee, discrete_levels)
    elif as_printed is not None:
        respond_as_printed(filling, ue, for_ee, trace)
    else:
        water_fill(filling, ue, for_ee, guess_w)


class Responses(NamedTuple):
    """Each UE's best `powers_w` (B, K, L), their `rate` and `ee` (B, U), and `traces` (B, U, L_MAX or 0)."""

    powers_w: np.ndarray
    rate: np.ndarray
    ee: np.ndarray
    traces: np.ndarray


@subroutine
def _respond_in_drop(
    network: Network,
    response: ResponseMethod,
    gains: np.ndarray,
    powers_w: np.ndarray,
    space: Filling,
    out: Responses,
    b: int,
) -> None:
    for_ee, discrete_levels, as_printed = response
    for u, ue in enumerate(network.ues):
        guess_w = 0.0
        for k in range(ue.first_channel, ue.end_channel):
            guess_w = max(guess_w, powers_w[k, ue.link])
        filling = fill_floors(network, gains, powers_w, powers_w[:0], ue, space)
        respond(filling, ue, for_ee, discrete_levels, as_printed, guess_w, out.traces[b, u])
        for j, power_w in enumerate(filling.powers_w):
            out.powers_w[b, ue.first_channel + j, ue.link] = power_w
        ue_rate, consumed_w = rate_and_power(filling, ue)
        out.rate[b, u] = min(ue_rate, ue.max_rate)
        out.ee[b, u] = energy_efficiency(out.rate[b, u], consumed_w)


@kernel
def _respond_all(
    start: int,
    stop: int,
    network: Network,
    response: ResponseMethod,
    gains: np.ndarray,
    powers_w: np.ndarray,
    out: Responses,
) -> None:
    space = new_filling(len(network.links))
    for b in range(start, stop):
        _respond_in_drop(of_drop(network, b), response, gains[b], powers_w[b], space, out, b)


def responses(network: Network, method: ResponseMethod, gains: np.ndarray, powers_w: np.ndarray) -> Responses:
    """Return each UE's response if all others keep `powers_w`. Arrays are checked, with one batch axis."""
    per_ue = (len(gains), network.ues.shape[-1])
    printed = bool(method.as_printed)
    traces = np.zeros((*per_ue, L_MAX * printed), ITERATION)
    out = Responses(np.empty_like(powers_w), np.empty(per_ue), np.empty(per_ue), traces)
    work = gains[0].size + (1000 if printed else 100) * per_ue[1]
    run_batch(_respond_all, len(gains), work, with_batch_axis(network), method, gains, powers_w, out)
    return out


def nash_gaps(network: Network, method: ResponseMethod, gains: np.ndarray, sent_w: np.ndarray) -> np.ndarray:
    """Return the most that one UE of each drop could gain alone: in its objective, or the rate QoS lacks."""

    def relative_gain(now: np.ndarray, best: np.ndarray) -> np.ndarray:
        return np.maximum(best - now, 0) / np.maximum(now, 1e-12 * best + 1e-300)

    now = achieve(network._replace(ues=with_batch_axis(network).ues[0]), gains, sent_w)
    best = responses(network, method, gains, sent_w)
    useful = np.minimum(now.rate, network.ues["max_rate"])
    if not method.for_ee:
        return relative_gain(useful, best.rate).max(axis=1)
    useful_ee = now.ee * np.divide(useful, now.rate, out=0 * useful, where=now.rate > 0)
    in_rate = relative_gain(useful, np.minimum(best.rate, network.ues["min_rate"]))
    return np.maximum(in_rate, relative_gain(useful_ee, best.ee)).max(axis=1)


@takes_form
def best_response(
    config: CellConfig, gains: Gains, powers: ArrayLike, objective: str = "ee", **form: Unpack[Form]
) -> np.ndarray:
    """Compute each UE's best powers, if all the others keep theirs.

    Args:
        config: the cell.
        gains: shape (..., K, L, L), or their file, with `axes`, `variable` and `unit` as in `load_gains`.
        powers: what the others send, in watts. Shape (..., K, L), as is the result.
        objective: what each UE maximises under its QoS and limit: "ee" or "se".

    Example:
        >>> config = d2d_gym.CellConfig()
        >>> d2d_gym.baselines.best_response(config, d2d_gym.sample_gains(config, 10), np.zeros((3, 6))).shape
        (10, 3, 6)
    """
    flat, powers_w, batch = flat_drops(config, gains, powers, form)
    best = responses(network_of(config), response_for(objective), flat, powers_w)
    return best.powers_w.reshape(*batch, *config.powers_shape)


@dataclass(frozen=True)
class Algorithm1Result:
    """Each UE's response, and its trace. A trace repeats its last entry once the UE has stopped.

    Attributes:
        powers: in watts, shape (..., K, L).
        iterations: shape (..., U). Zero where QoS cannot be met: that UE takes its highest rate.
        q: the EE estimate of each iteration, from 0; shape (..., U, 10), as are the rest.
        f: F(q), the most that rate - q * consumed power can be.
        alpha, beta: the multipliers of the QoS and the power constraint.
    """

    powers: np.ndarray
    iterations: np.ndarray
    q: np.ndarray
    f: np.ndarray
    alpha: np.ndarray
    beta: np.ndarray


@takes_form
def run_algorithm1(
    config: CellConfig, gains: Gains, powers: ArrayLike, objective: str = "ee", **form: Unpack[Form]
) -> Algorithm1Result:
    """Compute each UE's response by Algorithm 1 of the paper, with the trace of its iterations.

    The arguments are those of `best_response`. The SE game is the algorithm's first step.

    Returns:
        `powers` (..., K, L) in watts, `iterations` (..., U), and `q`, `f`, `alpha` and `beta` (..., U, 10).

    Example:
        >>> config = d2d_gym.CellConfig()
        >>> gains = d2d_gym.sample_gains(config, 1)[0]
        >>> d2d_gym.baselines.run_algorithm1(config, gains, np.zeros((3, 6))).q.shape
        (8, 10)
    """
    flat, powers_w, batch = flat_drops(config, gains, powers, form)
    best = responses(network_of(config), response_for(objective, as_printed=True), flat, powers_w)
    iterations = best.traces["ran"].sum(axis=-1, keepdims=True)
    held = np.minimum(np.arange(L_MAX), np.maximum(iterations - 1, 0))
    traces = np.take_along_axis(best.traces, held, axis=-1)
    return Algorithm1Result(
        best.powers_w.reshape(*batch, *config.powers_shape),
        iterations.reshape(*batch, -1),
        *(traces[name].reshape(*batch, -1, L_MAX).copy() for name in ("q", "f", "alpha", "beta")),
    )
