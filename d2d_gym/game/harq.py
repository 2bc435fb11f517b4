"""5G NR's link layer in compiled code: MCS selection, HARQ with chase combining, and the outer loop.

Each link has its own blocks, retransmissions and SINR offset. docs/link-models.md describes a step.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from d2d_gym.game.objectives import Constraints, RewardSettings
from d2d_gym.game.step import StepResult, fill_ue_results
from d2d_gym.radio.draws import DECODING, child, uniform_at
from d2d_gym.radio.finite_blocks import error_deviations
from d2d_gym.radio.network import Network
from d2d_gym.support.elementary import from_db
from d2d_gym.support.jit import inline, no_alloc, over_batch, record, unsigned

# The largest absolute value of the offset and of the back-off.
MAX_SHIFT_DB = 20.0
# A link's state before a step. `heard_w` is the interference plus noise measured in the last step. A block
# is pending if `tries` is above 0. It is decoded once the error probability at `combined_sinr` falls below
# `luck`, a uniform random number. `later_bits` have joined the queue since the block began. `last_try` is the
# number of the last step's transmission attempt, or 0 if there was none.
LINK = record(
    offset_db=float,
    heard_w=float,
    combined_sinr=float,
    luck=float,
    later_bits=float,
    mcs=np.int16,
    tries=np.int16,
    last_try=np.int16,
    was_decoded=bool,
)
# One item of an array of `LINK`, and one of `MCS`.
Link = Any
Mcs = Any


class LinkLayer(NamedTuple):
    """The settings of the link layer. `table` is the result of `mcs_table`."""

    table: np.ndarray
    symbols: float
    bits_per_rate: float
    max_tries: int
    step_up_db: float
    step_down_db: float
    is_genie: bool


class StepInputs(NamedTuple):
    """The link layer's inputs for one step, besides the `StepResult`. Unused arrays are empty.

    Attributes:
        keys, began, clock: as in `Episodes` and `State`.
        known: the gains as the UEs know them, shape (B, K, L, L).
        back_off: each agent's back-off, as a fraction of `MAX_SHIFT_DB`. Shape (B, A, K).
        backlog_bits, arrived_bits: under traffic, each queue's size and its newest arrivals, shape (B, U).
    """

    keys: np.ndarray
    began: np.ndarray
    clock: int
    known: np.ndarray
    back_off: np.ndarray
    backlog_bits: np.ndarray
    arrived_bits: np.ndarray


class Tries(NamedTuple):
    """A step's entries of the info. The first two have shape (B, U), and the others (B, U, K)."""

    bler: np.ndarray
    first_tries: np.ndarray
    mcs: np.ndarray
    tries: np.ndarray


@inline
def _highest_mcs(table: np.ndarray, sinr: float) -> int:
    """Return the highest MCS whose threshold is at most `sinr`, or 0."""
    mcs = 0
    for stride in (16, 8, 4, 2, 1):
        higher = min(mcs + stride, len(table) - 1)
        mcs = higher if table[unsigned(higher)].threshold <= sinr else mcs
    return mcs


@inline
def _is_decoded(mcs: Mcs, symbols: float, sinr: float, luck: float) -> bool:
    if not mcs.hopeless < sinr < mcs.certain:
        return sinr >= mcs.certain
    return 0.5 * math.erfc(error_deviations(sinr / mcs.gap, symbols, mcs.coded_rate) * 0.5**0.5) < luck


@inline
def begin_block(layer: LinkLayer, link: Link, report: float, back_off_db: float, luck: float) -> None:
    """Start a block at the MCS that the reported SINR allows, less the offset and the back-off."""
    link.mcs = _highest_mcs(layer.table, report * from_db(-link.offset_db - back_off_db))
    link.luck = luck
    link.combined_sinr = 0.0
    link.later_bits = 0.0


@inline
def try_block(layer: LinkLayer, link: Link, sinr: float, adapts: bool) -> float:
    """Transmit the link's block once, and return the number of decoded bits.

    If `adapts` is true, the outcome of a first transmission updates the link's offset.
    """
    mcs = layer.table[unsigned(link.mcs)]
    link.combined_sinr += sinr
    link.last_try = link.tries + 1
    link.was_decoded = _is_decoded(mcs, layer.symbols, link.combined_sinr, link.luck)
    if adapts and link.last_try == 1:
        change_db = -layer.step_down_db if link.was_decoded else layer.step_up_db
        link.offset_db = min(max(link.offset_db + change_db, -MAX_SHIFT_DB), MAX_SHIFT_DB)
    link.tries = 0 if link.was_decoded or link.last_try == layer.max_tries else link.last_try
    return mcs.bits if link.was_decoded else 0.0


@inline
def _bits_in_block(link: Link, backlog_bits: float, arrived_bits: float) -> float:
    """Return the queued bits that predate the pending block. If none are left, discard the block."""
    link.later_bits += arrived_bits
    if backlog_bits - link.later_bits <= 1e-9 * backlog_bits:
        link.tries = 0
    return backlog_bits - link.later_bits if link.tries else np.inf


@inline
def _blank(out: Tries, b: int) -> None:
    for u in range(out.bler.shape[1]):
        out.bler[b, u] = 0.0
        out.first_tries[b, u] = 0
    mcs = out.mcs[b].flat
    tries = out.tries[b].flat
    for j in range(len(mcs)):
        mcs[j] = -1
        tries[j] = 0


@over_batch
@no_alloc
def send_blocks(
    start: int,
    stop: int,
    network: Network,
    layer: LinkLayer,
    inputs: StepInputs,
    settings: RewardSettings,
    constraints: Constraints,
    result: StepResult,
    before: np.ndarray,
    after: np.ndarray,
    out: Tries,
) -> None:
    """Transmit one step's blocks, and recompute the rates and rewards in `result` from the decoded bits.

    This also fills `out`, and writes the new link states to `after`, shape (B, K * L).
    """
    link_specs = network.links.flat
    has_queues = len(inputs.backlog_bits) > 0
    for drop in range(start, stop):
        b = unsigned(drop)
        step = inputs.clock - inputs.began[b]
        key = child(child(inputs.keys[b], DECODING), step)
        # No interference has been measured before the first step, so it uses MCS 0 and keeps the offset.
        adapts = step > 0 and not layer.is_genie
        _blank(out, b)
        for j in range(len(link_specs)):
            spec = link_specs[j]
            u, k = unsigned(spec.owner), unsigned(spec.channel)
            after[b, j] = before[b, j]
            link = after[b, j]
            link.last_try = 0
            bits = 0.0
            most_bits = np.inf
            if has_queues and link.tries and not spec.is_fixed:
                most_bits = _bits_in_block(link, inputs.backlog_bits[b, u], inputs.arrived_bits[b, u])
            power_w = result.powers_w[b].flat[j]
            if power_w > 0.0:
                sinr = min(result.sinr[b].flat[j], network.ues[0].max_sinr)
                if link.tries == 0:
                    report = sinr if layer.is_genie else 0.0
                    back_off_db = 0.0
                    if adapts:
                        report = power_w * inputs.known[b].flat[unsigned(spec.direct)] / link.heard_w
                        report = min(report, network.ues[0].max_sinr)
                    if len(inputs.back_off) and not spec.is_fixed:
                        back_off_db = MAX_SHIFT_DB * inputs.back_off[b, u, k]
                    begin_block(layer, link, report, back_off_db, uniform_at(key, j))
                bits = min(try_block(layer, link, sinr, adapts), most_bits)
                out.mcs[b, u, k] = link.mcs
                out.tries[b, u, k] = link.last_try
                out.first_tries[b, u] += link.last_try == 1
                out.bler[b, u] += (link.last_try == 1) & (not link.was_decoded)
            result.link_rate[b].flat[j] = bits / layer.bits_per_rate
            link.heard_w = result.interference_noise_w[b].flat[j]
        for u in range(out.bler.shape[1]):
            out.bler[b, u] /= max(out.first_tries[b, u], 1)
    fill_ue_results(start, stop, network, settings, constraints, result)
