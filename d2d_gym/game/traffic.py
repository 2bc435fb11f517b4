"""What the UEs have to send: who may send in a move, and what the move earns them."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy import empty

from d2d_gym.game import queues
from d2d_gym.game.move import Info, Move
from d2d_gym.game.objectives import RewardSettings
from d2d_gym.game.queues import Served, TrafficModel
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.network import Network, network_of
from d2d_gym.support.errors import InputError
from d2d_gym.support.jit import new_tuple

FULL_BUFFER = "full-buffer"
# Each UE has one packet, which arrives at the first step.
SINGLE = "single"
TRAFFIC = (FULL_BUFFER, "periodic", "poisson", SINGLE)
# The most packets that may arrive at a UE, on average, within one deadline.
MAX_QUEUE = 500
_NEVER = 2**62
_BOOL, _INT = np.dtype(bool), np.dtype(np.int64)


class FullBuffer:
    """Traffic in which every UE always has data. As with a channel, a step gives a new object."""

    has_queues = False

    def restarted(self, keys: np.ndarray, mask: np.ndarray | None, closes_after: int | None) -> Self:
        """Return the traffic as episodes begin on the drops `keys` (B,), everywhere or only in `mask`.

        With `closes_after`, no packet arrives whose deadline lies beyond that many steps.
        """
        return self

    def allowed(self, joint: np.ndarray) -> np.ndarray:
        """Return the joint actions, with silence for each UE that has nothing to send."""
        return joint

    def served(self, move: Move, advance: bool) -> tuple[Self, Info]:
        """Return the traffic after a move, and that move's info. The game keeps its own powers and rates."""
        return self, {
            "rewards": move.rewards,
            "ee": move.ee,
            "rate": move.rate.copy(),
            "cost": move.cost,
            "qos_met": move.qos_met,
            "powers": move.powers_w.copy(),
        }


@dataclass(eq=False, slots=True)
class Packets(FullBuffer):
    """Traffic in which packets arrive, and must leave within their deadline. `queues` has shape (B, U)."""

    has_queues = True

    network: Network
    model: TrafficModel
    settings: RewardSettings
    queues: np.ndarray

    @property
    def backlog_rate(self) -> np.ndarray:
        """The rate that would empty each queue in one step, shape (B, U)."""
        return self.queues["backlog_bits"] / self.model.bits_per_rate

    def restarted(self, keys: np.ndarray, mask: np.ndarray | None, closes_after: int | None) -> Self:
        flows = self.model.flows.copy()
        if closes_after is not None:
            flows["closing_step"] = np.minimum(flows["closing_step"], closes_after - flows["deadline_steps"])
        model, fresh = self.model._replace(flows=flows), np.zeros((len(keys), len(flows)), queues.QUEUE)
        queues.begin(len(keys), 20 * len(flows), model, keys, fresh)
        if mask is not None:
            fresh[~mask] = self.queues[~mask]
        return type(self)(self.network, model, self.settings, fresh)

    def allowed(self, joint: np.ndarray) -> np.ndarray:
        joint = joint.flatten()
        queues.silence_idle(len(self.queues), 1, self.network, self.queues, joint)
        return joint

    def served(self, move: Move, advance: bool) -> tuple[Self, Info]:
        shape, after = move.rate.shape, empty(move.rate.shape, queues.QUEUE)
        out = new_tuple(Served, (
            empty(shape), empty(shape), empty(shape, _BOOL), empty(shape), empty(shape), empty(shape),
            empty(shape), empty(shape), empty(shape, _INT), empty(shape, _INT),
        ))  # fmt: skip
        cell = self.network, self.model, self.settings
        queues.serve(shape[0], 50 * shape[1], *cell, move, self.queues, after, out)
        info = {
            "rewards": out.rewards, "ee": move.ee, "rate": move.rate.copy(), "cost": out.cost,
            "qos_met": out.qos_met, "powers": move.powers_w.copy(),
            "arrived_bits": out.arrived_bits, "sent_bits": out.sent_bits, "dropped_bits": out.dropped_bits,
            "backlog_bits": out.backlog_bits, "energy_j": out.energy_j,
            "delivered_packets": out.delivered_packets, "dropped_packets": out.dropped_packets,
        }  # fmt: skip
        return type(self)(*cell, after) if advance else self, info


def traffic_model(config: CellConfig, kind: str) -> TrafficModel:
    """Return how packets arrive in a cell under that `kind` of traffic, or refuse its settings."""
    network = network_of(config)
    flows = np.zeros(len(network.ues), queues.FLOW)
    flows["packet_bits"], flows["closing_step"] = 1, -1  # for fixed UEs, which have no queue
    for role, ues in network.agent_roles.items():
        size, bound = f"packet_{role}_bits", f"max_delay_{role}_s"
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
        flows["packet_bits"][ues], flows["deadline_steps"][ues] = getattr(config, size), steps
        flows["per_step"][ues] = 1 if kind == SINGLE else config.step_duration_s / interval_s
        flows["closing_step"][ues] = 0 if kind == SINGLE else _NEVER
    flows["sleep_power_w"] = config.sleep_power_w * network.ues["devices"]
    return TrafficModel(flows, kind == "poisson", config.step_duration_s, config.bandwidth_hz or 1.0)


def traffic_for(
    config: CellConfig, network: Network, settings: RewardSettings, kind: str, steps: int
) -> FullBuffer:
    """Return the traffic of that `kind`, for episodes of so many `steps`."""
    if kind == FULL_BUFFER:
        return FullBuffer()
    if (
        kind == SINGLE
    ):  # in the score, that one packet weighs as much as all the steps of a UE without a queue
        settings = settings._replace(scale=settings.scale * steps, penalty=settings.penalty * steps)
    empty_queues = np.zeros((0, len(network.ues)), queues.QUEUE)
    return Packets(network, traffic_model(config, kind), settings, empty_queues)
