"""Queues of packets with deadlines, in compiled code.

In each step, packets arrive, the oldest bits are transmitted, and late packets are dropped. The arrivals of
any step can be regenerated from the random key, so a queue stores only its oldest packets.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from d2d_gym.game.objectives import RewardSettings, utility
from d2d_gym.radio.draws import ARRIVALS, child, uniform_at
from d2d_gym.radio.physics import consumed_power, transmit_power
from d2d_gym.support.jit import inline, no_alloc, over_batch, record, unsigned

# A UE's packet flow. `per_step` is the mean number of arrivals per step. None arrive after `closing_step`.
FLOW = record(packet_bits=float, per_step=float, deadline_steps=int, closing_step=int, sleep_power_w=float)
# A UE's queue before a step, including that step's `arrived` packets. Of the queued `packets`, `batch`
# arrived at `oldest_step`, and the first has `head_bits` left. `spent_j` is the energy used since the last
# packet left the queue. `utility` is summed over the delivered packets. `lateness` sums 1 + the undelivered
# fraction over the dropped packets. Both are multiplied by the UE's weight.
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
# Actions and observations are float32. This margin keeps rounding from costing a packet its last bit.
ROUNDING_MARGIN = 1.0001
# One item of an array of `FLOW` or `QUEUE`.
Flow = Any
Queue = Any


class TrafficModel(NamedTuple):
    """The scenario's packet arrival process. `flows` (U,) has the fields of `FLOW`."""

    flows: np.ndarray
    poisson: bool
    step_s: float
    bandwidth_hz: float

    @property
    def bits_per_rate(self) -> float:
        """The bits that a rate of 1 bit/s/Hz carries in a step."""
        return self.step_s * self.bandwidth_hz


class Served(NamedTuple):
    """A step's results, named as in the info. All have shape (B, U)."""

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
    """Transmit bits, and return the total utility of the delivered packets.

    The step's energy is split among the packets in proportion to their bits. Packet sizes are fixed, so the
    rate adds no utility.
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
    """Initialise the zeroed `queues` (B, U) for the first step."""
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
    """Serve the queues `before`, shape (B, U), for one step, and write the next step's queues to `after`.

    On entry, `out` holds the full-buffer rewards, cost and QoS. The fixed UEs keep those values.
    """
    for b in range(start, stop):
        for u, flow in enumerate(model.flows):
            after[b, u] = before[b, u]
            queue = after[b, u]
            ue = ues[u]
            weight = weights[b, u]
            sent_w = transmit_power(powers_w[b], ue)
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
            if ue.is_fixed:  # A fixed UE has no queue, and always has data.
                out.sent_bits[b, u] = could_send_bits
            else:
                out.rewards[b, u] = weight * (settings.scale * earned - settings.penalty * lateness)
                out.cost[b, u] = cost
                out.qos_met[b, u] = dropped == 0 or weight == 0.0
            queue.step = queue.step + 1
            queue.just_dropped = not out.qos_met[b, u]
            _arrive(model, flow, queue)


def with_backlog(ues: np.ndarray, backlog_rate: np.ndarray, steps_left: np.ndarray) -> np.ndarray:
    """Copy `ues`, with `min_rate` set to meet the deadline and `max_rate` capped by the backlog."""
    ues = np.broadcast_to(ues, backlog_rate.shape).copy()
    ues["min_rate"] = backlog_rate * ROUNDING_MARGIN / np.maximum(steps_left, 1)
    ues["max_rate"] = np.minimum(ues["max_rate"], backlog_rate * ROUNDING_MARGIN)
    return ues
