"""Traffic: the part that gives each UE a queue of packets with deadlines."""

from collections.abc import Mapping
from typing import Self

import numpy as np
from numpy import empty

from d2d_gym.game import queues
from d2d_gym.game.features import Column, amounts, feature_of, step_counts
from d2d_gym.game.objectives import Constraints, RewardSettings
from d2d_gym.game.packet_totals import PacketTotals
from d2d_gym.game.queues import Served, TrafficModel
from d2d_gym.game.state import Episodes, Gauge, Part, State, Totals
from d2d_gym.game.step import Info, StepResult
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.measurement import excess_by_ue
from d2d_gym.radio.network import network_of
from d2d_gym.support.errors import InputError
from d2d_gym.support.jit import blank_like, new_tuple, no_alloc, over_batch

FULL_BUFFER = "full-buffer"
# Each UE has one packet, which arrives at the first step.
SINGLE = "single"
TRAFFIC = (FULL_BUFFER, "periodic", "poisson", SINGLE)
# The most packets that may arrive at a UE, on average, within one deadline.
MAX_QUEUE = 500
_NEVER = 2**62
_INT = np.dtype(np.int64)
BACKLOG = Column("the rate that would empty the queue in one step", amounts)
TIME_LEFT = Column(
    "steps that the oldest packet has left, this one included; 0 without a packet", step_counts
)


@over_batch
@no_alloc
def _write_queues(
    start: int, stop: int, column: int, bits_per_rate: float, queues: np.ndarray, observations: np.ndarray
) -> None:
    """Fill each UE's backlog at `column`, and its time left after that."""
    for b in range(start, stop):
        for u, queue in enumerate(queues[b]):
            observations[b, u, column] = feature_of(queue.backlog_bits / bits_per_rate)
            observations[b, u, column + 1] = feature_of(float(queue.steps_left))


class Packets(Part):
    """Each UE's queue of packets, which must be delivered by a deadline. `queues` has shape (B, U)."""

    setting = "traffic"
    reads = ("step_duration_s", "packet_interval_s", "sleep_power_w")
    marker = BACKLOG
    per_drop = ("queues",)
    features = (BACKLOG, TIME_LEFT)
    sets_rewards = True
    is_optional = False

    queues: np.ndarray

    def __init__(
        self, config: CellConfig, kind: str, length: int, settings: RewardSettings, miss_price: float
    ) -> None:
        self._network = network_of(config)
        self.model = self._open_model = traffic_model(config, kind)
        self._kind = kind
        self._length = length
        self._miss_price = miss_price
        # In the score, a single packet weighs as much as all the steps of a UE without a queue.
        steps = length if kind == SINGLE else 1
        self._settings = settings._replace(scale=settings.scale * steps, penalty=settings.penalty * steps)
        self._is_guarded = self._network.has_thresholds and not config.fixed_cellular
        # Scale the per-step penalty, so that an episode's steps weigh as much in total as its packets.
        self._step_penalty = settings.penalty * self.model.flows["per_step"]
        self.kept_per_episode = int(length * (1 + self.model.flows["per_step"]).sum())

    def begun(self, episodes: Episodes, mask: np.ndarray | None) -> Self:
        flows = self._open_model.flows.copy()
        if episodes.closed:
            flows["closing_step"] = np.minimum(flows["closing_step"], self._length - flows["deadline_steps"])
        model = self._open_model._replace(flows=flows)
        fresh = np.zeros((len(episodes.keys), len(flows)), queues.QUEUE)
        queues.begin(len(fresh), 20 * len(flows), model, episodes.keys, fresh)
        if mask is not None:
            fresh[~mask] = self.queues[~mask]
        return self.copy_with(model=model, queues=fresh)

    def constrain(self, constraints: Constraints) -> Constraints:
        limits_w = empty(self.queues.shape)
        queues.silence_idle(
            len(limits_w), 1, self._network.ues, self.queues, constraints.max_power_w, limits_w
        )
        return new_tuple(Constraints, (limits_w, constraints.min_rate, constraints.weight))

    def advanced(self, before: State, result: StepResult, info: Info, advance: bool) -> Self:
        shape = result.rate.shape
        after = blank_like(self.queues)
        out = new_tuple(Served, (
            info["rewards"], info["cost"], info["qos_met"], empty(shape), empty(shape), empty(shape),
            empty(shape), empty(shape), empty(shape, _INT), empty(shape, _INT),
        ))  # fmt: skip
        queues.serve(
            shape[0], 50 * shape[1], self._network.ues, self.model, self._settings, before.constraints.weight,
            result.powers_w, result.rate, self.queues, after, out,
        )  # fmt: skip
        (
            _, _, _, info["arrived_bits"], info["sent_bits"], info["dropped_bits"], info["backlog_bits"],
            info["energy_j"], info["delivered_packets"], info["dropped_packets"],
        ) = out  # fmt: skip
        if self._is_guarded:
            self._charge_excess(before.constraints.weight, result, info)
        return self.copy_with(queues=after) if advance else self

    def _charge_excess(self, weight: np.ndarray, result: StepResult, info: Info) -> None:
        """Count a step above a UE's interference threshold as a missed QoS, besides any late packets."""
        excess = excess_by_ue(self._network, result.interference_noise_w) * (weight > 0)
        info["rewards"] -= weight * self._step_penalty * (1 + excess) * (excess > 0)
        info["cost"] += excess
        info["qos_met"] &= excess == 0

    def write_features(self, rows: np.ndarray, columns: Mapping[Column, int]) -> None:
        column = columns[BACKLOG]
        _write_queues(len(rows), 20, column, self.model.bits_per_rate, self.queues, rows)

    def user_arrays(self) -> Info:
        return {
            "backlog_bits": self.queues["backlog_bits"].copy(),
            "time_left_s": self.queues["steps_left"] * self.model.step_s,
        }

    def queued_bits(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each queue's size, and the bits that arrived at this step. Both have shape (B, U)."""
        return self.queues["backlog_bits"].copy(), self.queues["arrived"] * self.model.flows["packet_bits"]

    def demands(self, ues: np.ndarray) -> np.ndarray:
        backlog_rate = self.queues["backlog_bits"] / self.model.bits_per_rate
        return queues.with_backlog(ues, backlog_rate, self.queues["steps_left"])

    def measured(self, info: Info) -> Info:
        return {
            "rate": info["sent_bits"] / self.model.bits_per_rate,
            "consumed_power_w": info["energy_j"] / self.model.step_s,
        }

    def totals(self) -> Totals:
        return PacketTotals(self._network, self.model, self._miss_price)

    def notes(self, is_measured: Mapping[str, bool]) -> list[str]:
        if not is_measured["on_time"]:
            return ["no packet arrived; raise episode_length well above the deadline"]
        notes = [
            f"no {group} packet arrived, so neither the score nor qualified covers those UEs"
            for group in ("d2d", "cellular", "own")
            if not is_measured.get(f"{group}_qos", True)
        ]
        deadline = self.model.flows["deadline_steps"].max()
        if self._length < 2 * deadline and self._kind != SINGLE:
            notes.append(f"a deadline takes {deadline} of {self._length} steps, so few packets are scored")
        return notes

    def gauge(self, index: int) -> Gauge:
        ue_queues = self.queues[index]
        flows = self.model.flows
        step_ms = 1e3 * self.model.step_s
        left_ms = np.where(ue_queues["packets"] > 0, ue_queues["steps_left"] * step_ms, np.nan)
        texts = [
            f"{bits:.6g} bits queued, {time_ms:g} ms left" if bits else ""
            for bits, time_ms in zip(ue_queues["backlog_bits"], left_ms, strict=True)
        ]
        packets = ue_queues["backlog_bits"] / flows["packet_bits"]
        clock = Gauge("time left (ms)", left_ms, flows["deadline_steps"].max() * step_ms, [])
        most = max(1, np.ceil(packets.max()))
        return Gauge("queue (packets)", packets, most, texts, clock, ~ue_queues["just_dropped"])


def traffic_model(config: CellConfig, kind: str) -> TrafficModel:
    """Return the packet arrival process for that `kind` of traffic. Raise if the settings are invalid."""
    network = network_of(config)
    flows = np.zeros(len(network.ues), queues.FLOW)
    # Fixed UEs have no queue, and keep these values.
    flows["packet_bits"] = 1
    flows["closing_step"] = -1
    for role, ues in network.agent_roles.items():
        size = f"packet_{role}_bits"
        bound = f"max_delay_{role}_s"
        if getattr(config, size) is None or np.min(getattr(config, size)) <= 0:
            raise InputError(
                f'traffic="{kind}" needs a packet size above 0 and a deadline; set {size} and {bound}, as in '
                f"{size}=1800, {bound}=0.1, bandwidth_hz=180e3."
            )
        delay_s = np.broadcast_to(getattr(config, bound), len(ues))
        interval_s = delay_s if kind == SINGLE else config.packet_interval_s or delay_s
        steps = np.floor(delay_s / config.step_duration_s * (1 + 1e-9))
        if steps.min() < 1:
            raise InputError(
                f"{bound} is {delay_s.min():g}, shorter than a step of {config.step_duration_s:g} s; "
                "raise it, or lower step_duration_s."
            )
        if (waiting := (delay_s / interval_s).max()) > MAX_QUEUE * (1 + 1e-9):
            raise InputError(
                f"{waiting:,.0f} packets would arrive within one {bound}, and a queue's limit is "
                f"{MAX_QUEUE}; raise packet_interval_s to {delay_s.max() / MAX_QUEUE:g} or more."
            )
        flows["packet_bits"][ues] = getattr(config, size)
        flows["deadline_steps"][ues] = steps
        flows["per_step"][ues] = 1 if kind == SINGLE else config.step_duration_s / interval_s
        flows["closing_step"][ues] = 0 if kind == SINGLE else _NEVER
    flows["sleep_power_w"] = config.sleep_power_w * network.ues["devices"]
    return TrafficModel(flows, kind == "poisson", config.step_duration_s, config.bandwidth_hz or 1.0)
