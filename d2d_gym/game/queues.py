"""Queues of packets with deadlines, in compiled code.

A step has three parts: packets arrive, bits are sent oldest first, and late packets are dropped. The arrivals
of any step can be drawn again, so a queue keeps only its oldest packets, however long it is.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from d2d_gym.game.objectives import RewardSettings, utility
from d2d_gym.radio.draws import ARRIVALS, child, uniform_at
from d2d_gym.radio.physics import consumed_power, sent_power
from d2d_gym.support.jit import inline, no_alloc, over_batch, record, unsigned

# A UE's packets. `per_step` is their mean number, and none arrives after `closing_step`.
FLOW = record(packet_bits=float, per_step=float, deadline_steps=int, closing_step=int, sleep_power_w=float)
# A UE's queue before a step, with the `arrived` packets of that step. `batch` of its `packets` came at
# `oldest_step`, and the first has `head_bits` left. `spent_j` has been used since the last packet ended.
# `utility` is the sum over all packets delivered so far, and `lateness` that of 1 + the undelivered share
# over those dropped. Both count the UE's weight.
QUEUE = record(
    key=np.uint64,
    step=int,
    arrived=int,
    packets=int,
    batch=int,
    oldest_step=int,
    head_bits=float,
    spent_j=float,
    backlog_bits=float,
    steps_left=int,
    just_dropped=bool,
    utility=float,
    lateness=float,
)
# Rates pass through float32 actions and observations, and a packet must not miss its last bit for that.
ROUNDING_MARGIN = 1.0001
# One item of an array of `FLOW` or `QUEUE`.
Flow = Any
Queue = Any


class TrafficModel(NamedTuple):
    """How packets arrive in a cell. `flows` (U,) has the fields of `FLOW`."""

    flows: np.ndarray
    poisson: bool
    step_s: float
    bandwidth_hz: float

    @property
    def bits_per_rate(self) -> float:
        """The bits that a rate of 1 bit/s/Hz carries in a step."""
        return self.step_s * self.bandwidth_hz


class Served(NamedTuple):
    """What a step did, under the names that the info gives it. All have shape (B, U)."""

    rewards: np.ndarray
    cost: np.ndarray
    qos_met: np.ndarray
    arrived_bits: np.ndarray
    sent_bits: np.ndarray
    dropped_bits: np.ndarray
    backlog_bits: np.ndarray
    energy_j: np.ndarray
    delivered_packets: np.ndarray
    dropped_packets: np.ndarray


@inline
def _arrivals(model: TrafficModel, flow: Flow, key: np.uint64, step: int) -> int:
    if step > flow.closing_step:
        return 0
    if not model.poisson:
        phase = uniform_at(key, 0)
        return math.floor((step + 1) * flow.per_step + phase) - math.floor(step * flow.per_step + phase)
    draw = uniform_at(key, step + 1)
    count = 0
    chance = math.exp(-flow.per_step)
    while draw > chance and chance > 0.0:
        draw = draw - chance
        count = count + 1
        chance *= flow.per_step / count
    return count


@inline
def _backlog_bits(flow: Flow, queue: Queue) -> float:
    return queue.head_bits + (queue.packets - 1) * flow.packet_bits if queue.packets else 0.0


@inline
def _arrive(model: TrafficModel, flow: Flow, queue: Queue) -> None:
    queue.arrived = _arrivals(model, flow, queue.key, queue.step)
    if queue.packets == 0:
        queue.oldest_step = queue.step
        queue.batch = queue.arrived
        queue.head_bits = flow.packet_bits
    queue.packets += queue.arrived
    queue.backlog_bits = _backlog_bits(flow, queue)
    queue.steps_left = queue.oldest_step + flow.deadline_steps - queue.step if queue.packets else 0


@inline
def _end_packet(model: TrafficModel, flow: Flow, queue: Queue) -> None:
    queue.packets = queue.packets - 1
    queue.batch = queue.batch - 1
    queue.head_bits = flow.packet_bits
    queue.spent_j = 0.0
    while queue.packets and queue.batch == 0:
        queue.oldest_step += 1
        queue.batch = _arrivals(model, flow, queue.key, queue.oldest_step)


@inline
def _send(
    model: TrafficModel, flow: Flow, queue: Queue, sent_bits: float, energy_j: float, objective: int
) -> float:
    """Send bits, and return the sum of utility over the packets delivered.

    They share the step's energy as they do its bits. A packet's bits are fixed, so its rate is worth nothing.
    """
    earned = 0.0
    left_bits = sent_bits
    clears = sent_bits >= queue.backlog_bits
    if sent_bits == 0.0:
        queue.spent_j += energy_j
        return earned
    while queue.packets and (clears or left_bits >= queue.head_bits):
        spent_j = queue.spent_j + energy_j * queue.head_bits / sent_bits
        earned += utility(objective, 0.0, flow.packet_bits / model.bandwidth_hz / spent_j)
        left_bits -= queue.head_bits
        _end_packet(model, flow, queue)
    if queue.packets:
        queue.head_bits -= left_bits
        queue.spent_j += energy_j * left_bits / sent_bits
    return earned


@over_batch
@no_alloc
def begin(start: int, stop: int, model: TrafficModel, keys: np.ndarray, queues: np.ndarray) -> None:
    """Turn `queues` (B, U) of zeros into those of the first step."""
    for b in range(start, stop):
        for u, flow in enumerate(model.flows):
            queues[b, u].key = child(child(keys[b], ARRIVALS), u)
            _arrive(model, flow, queues[b, u])


@over_batch
@no_alloc
def silence_idle(
    start: int, stop: int, ues: np.ndarray, queues: np.ndarray, limits_w: np.ndarray, out_w: np.ndarray
) -> None:
    """Fill `out_w` (B, U) with `limits_w`, but with 0 for each UE whose queue is empty."""
    for b in range(start, stop):
        for u in range(len(ues)):
            has_data = queues[unsigned(b), u].packets > 0 or ues[u].is_fixed
            out_w[unsigned(b), u] = limits_w[unsigned(b), u] if has_data else 0.0


@over_batch
@no_alloc
def serve(
    start: int,
    stop: int,
    ues: np.ndarray,
    model: TrafficModel,
    settings: RewardSettings,
    weights: np.ndarray,
    powers_w: np.ndarray,
    rate: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
    out: Served,
) -> None:
    """Play a move on the queues `before`, shape (B, U), and fill `after` with those of the next step.

    `out` comes with the move's own rewards, cost and QoS, which the fixed UEs keep.
    """
    for b in range(start, stop):
        for u, flow in enumerate(model.flows):
            after[b, u] = before[b, u]
            queue = after[b, u]
            ue = ues[u]
            weight = weights[b, u]
            sent_w = sent_power(powers_w[b], ue)
            energy_j = model.step_s * (consumed_power(sent_w, ue) if sent_w > 0.0 else flow.sleep_power_w)
            energy_j = energy_j if weight > 0.0 else 0.0
            could_send_bits = rate[b, u] * model.step_s * model.bandwidth_hz
            sent_bits = min(could_send_bits, queue.backlog_bits)
            earned = _send(model, flow, queue, sent_bits, energy_j, settings.objective)
            queue.utility += weight * earned
            delivered = before[b, u].packets - queue.packets
            dropped = 0
            dropped_bits = 0.0
            while queue.packets and queue.step + 1 >= queue.oldest_step + flow.deadline_steps:
                dropped = dropped + 1
                dropped_bits = dropped_bits + queue.head_bits
                _end_packet(model, flow, queue)
            cost = dropped_bits / flow.packet_bits if weight > 0.0 else 0.0
            lateness = dropped + cost
            queue.lateness += weight * lateness
            out.arrived_bits[b, u] = queue.arrived * flow.packet_bits
            out.sent_bits[b, u] = sent_bits
            out.dropped_bits[b, u] = dropped_bits
            out.backlog_bits[b, u] = _backlog_bits(flow, queue)
            out.delivered_packets[b, u] = delivered
            out.dropped_packets[b, u] = dropped
            out.energy_j[b, u] = energy_j
            if ue.is_fixed:  # it has no queue, and always data
                out.sent_bits[b, u] = could_send_bits
            else:
                out.rewards[b, u] = weight * (settings.scale * earned - settings.penalty * lateness)
                out.cost[b, u] = cost
                out.qos_met[b, u] = dropped == 0 or weight == 0.0
            queue.step = queue.step + 1
            queue.just_dropped = not out.qos_met[b, u]
            _arrive(model, flow, queue)


def with_backlog(ues: np.ndarray, backlog_rate: np.ndarray, steps_left: np.ndarray) -> np.ndarray:
    """Return `ues`, broadcast, with the least rate that keeps the deadline and the most there is to send."""
    ues = np.broadcast_to(ues, backlog_rate.shape).copy()
    ues["min_rate"] = backlog_rate * ROUNDING_MARGIN / np.maximum(steps_left, 1)
    ues["max_rate"] = np.minimum(ues["max_rate"], backlog_rate * ROUNDING_MARGIN)
    return ues
