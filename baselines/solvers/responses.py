"""A UE's best response to the other UEs' powers: exact, by Algorithm 1, or among discrete actions."""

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
    """How a best response is computed. It is exact, unless `discrete_levels` or `as_printed` is set.

    Numba leaves out a branch on an argument that is None, so only the chosen method is compiled.

    Attributes:
        for_ee: whether the UE maximises its EE rather than its rate.
        discrete_levels: the discrete power levels to choose from. See `Actions.discrete_levels`.
        as_printed: True for Algorithm 1 of Zhou et al.
    """

    for_ee: bool = True
    discrete_levels: np.ndarray | None = None
    as_printed: Literal[True] | None = None


def response_for(objective: str, as_printed: bool = False) -> ResponseMethod:
    for_ee = check_choice("objective", objective, ("ee", "se")) == "ee"
    return ResponseMethod(for_ee, None, as_printed or None)


def response_among(actions: Actions, objective: int = SUM_EE) -> ResponseMethod:
    """Return the best-response method for this action set. Every utility increases with EE or rate."""
    return ResponseMethod(
        counts_energy(objective), actions.discrete_levels if len(actions.discrete_levels) else None
    )


def with_batch_axis(network: Network) -> Network:
    """Return the network with `ues` of shape (1 or B, U), since constraints can differ between drops."""
    return network._replace(ues=np.atleast_2d(network.ues))


@allocating_subroutine
def of_drop(network: Network, b: int) -> Network:
    """Return the network of drop `b`. This is the reverse of `with_batch_axis`."""
    return Network(network.ues[b % len(network.ues)], network.links, network.noise_w)


@allocating_subroutine
def new_filling(channels: int) -> Filling:
    return Filling(np.empty(channels), np.empty(channels), np.empty(channels))


@subroutine
def _pick_discrete(filling: Filling, ue: Ue, for_ee: bool, discrete_levels: np.ndarray) -> None:
    """Choose the discrete action with the best EE or rate that meets the QoS, or else the highest rate."""
    channel = 0
    for k in range(len(filling.floors_w)):
        filling.powers_w[k] = 0.0
        channel = k if filling.floors_w[k] < filling.floors_w[channel] else channel
    best = -qos_shortfall(0.0, ue.min_rate), 0.0
    for action in discrete_levels:
        power_w = level_power_w(share_of_limit(action), ue)
        ue_rate = min(rate(power_w / filling.floors_w[channel]), ue.max_rate)
        value = energy_efficiency(ue_rate, consumed_power(power_w, ue)) if for_ee else ue_rate
        merit = -qos_shortfall(ue_rate, ue.min_rate), value
        if merit > best:
            best = merit
            filling.powers_w[channel] = power_w


@inline
def fill_floors(
    network: Network, gains: np.ndarray, others_w: np.ndarray, measured_w: np.ndarray, ue: Ue, space: Filling
) -> Filling:
    """Return the UE's water-filling floors on its channels, if the others transmit `others_w` (K, L).

    `measured_w` (K, L) is the interference plus noise at each receiver. If it is empty, it is computed here.
    The result is a view of `space`, so only a function that does not allocate may call this.
    """
    count = ue.end_channel - ue.first_channel
    link = unsigned(ue.link)
    for j in range(count):
        k = ue.first_channel + j
        if len(measured_w):
            interference_noise_w = measured_w[unsigned(k), link]
        else:
            interference_noise_w = interference_at(gains, others_w, network.noise_w, k, ue.link)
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
        _pick_discrete(filling, ue, for_ee, discrete_levels)
    elif as_printed is not None:
        respond_as_printed(filling, ue, for_ee, trace)
    else:
        water_fill(filling, ue, for_ee, guess_w)


class Responses(NamedTuple):
    """Each UE's best `powers_w` (B, K, L), `rate` and `ee` (B, U), and `traces` (B, U, L_MAX or 0)."""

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
    """Return each UE's response if all others keep `powers_w`. Pass checked arrays with one batch axis."""
    per_ue = (len(gains), network.ues.shape[-1])
    printed = bool(method.as_printed)
    traces = np.zeros((*per_ue, L_MAX * printed), ITERATION)
    out = Responses(np.empty_like(powers_w), np.empty(per_ue), np.empty(per_ue), traces)
    work = gains[0].size + (1000 if printed else 100) * per_ue[1]
    run_batch(_respond_all, len(gains), work, with_batch_axis(network), method, gains, powers_w, out)
    return out


def nash_gaps(network: Network, method: ResponseMethod, gains: np.ndarray, sent_w: np.ndarray) -> np.ndarray:
    """Return each drop's largest relative gain from one UE's deviation, in objective or rate shortfall."""

    def relative_gain(current: np.ndarray, best: np.ndarray) -> np.ndarray:
        return np.maximum(best - current, 0) / np.maximum(current, 1e-12 * best + 1e-300)

    current = achieve(network._replace(ues=with_batch_axis(network).ues[0]), gains, sent_w)
    best = responses(network, method, gains, sent_w)
    useful = np.minimum(current.rate, network.ues["max_rate"])
    if not method.for_ee:
        return relative_gain(useful, best.rate).max(axis=1)
    useful_ee = current.ee * np.divide(useful, current.rate, out=0 * useful, where=current.rate > 0)
    in_rate = relative_gain(useful, np.minimum(best.rate, network.ues["min_rate"]))
    return np.maximum(in_rate, relative_gain(useful_ee, best.ee)).max(axis=1)


@takes_form
def best_response(
    config: CellConfig, gains: Gains, powers: ArrayLike, objective: str = "ee", **form: Unpack[Form]
) -> np.ndarray:
    """Compute each UE's optimal powers, assuming that all other UEs keep their powers.

    Args:
        config: the scenario's `CellConfig`.
        gains: linear power gains of shape (..., K, L, L), or the path of a file of gains. The keywords
            `axes`, `variable` and `unit` describe the format, as in `load_gains`.
        powers: the current transmit powers in watts, shape (..., K, L).
        objective: what each UE maximises under its QoS and power limit: "ee" (energy efficiency) or "se"
            (rate). A UE that cannot meet its QoS maximises its rate.

    Returns:
        Each UE's best response in watts, shape (..., K, L).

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
    """Each UE's response, and the history of its iterations. After the last one, the final values repeat.

    Attributes:
        powers: in watts, shape (..., K, L).
        iterations: shape (..., U). It is 0 for a UE that cannot meet its QoS, and so maximises its rate.
        q: the EE estimate of each iteration, starting at 0. Shape (..., U, 10), as for the fields below.
        f: F(q), the maximum of rate - q * consumed power.
        alpha, beta: the Lagrange multipliers of the QoS constraint and the power constraint.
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
    """Compute each UE's best response with Algorithm 1 of Zhou et al., and record its iterations.

    The arguments are the same as for `best_response`. With `objective="se"`, only the first iteration runs.

    Returns:
        An object with the responses `powers` (..., K, L) in watts, and each UE's number of `iterations`
        (..., U). Four arrays of shape (..., U, 10) hold each iteration's EE estimate `q`, the value `f` of
        F(q), and the multipliers `alpha` (QoS) and `beta` (power limit). After a UE's last iteration, its
        final values repeat.

    Example:
        >>> config = d2d_gym.CellConfig()
        >>> gains = d2d_gym.sample_gains(config, 1)[0]
        >>> d2d_gym.baselines.run_algorithm1(config, gains, np.zeros((3, 6))).q.shape
        (8, 10)
    """
    flat, powers_w, batch = flat_drops(config, gains, powers, form)
    best = responses(network_of(config), response_for(objective, as_printed=True), flat, powers_w)
    iterations = best.traces["ran"].sum(axis=-1, keepdims=True)
    indices = np.minimum(np.arange(L_MAX), np.maximum(iterations - 1, 0))
    traces = np.take_along_axis(best.traces, indices, axis=-1)
    return Algorithm1Result(
        best.powers_w.reshape(*batch, *config.powers_shape),
        iterations.reshape(*batch, -1),
        *(traces[name].reshape(*batch, -1, L_MAX).copy() for name in ("q", "f", "alpha", "beta")),
    )
