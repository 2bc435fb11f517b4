"""The network as data: which UE owns each link, and each UE's power limit and QoS requirement."""

import math
from typing import Any, NamedTuple

import numpy as np

from d2d_gym.radio.config import CellConfig
from d2d_gym.support.jit import record

# A UE transmits on link index `link` of the channels in range(first_channel, end_channel).
# `max_rate` is the highest useful rate, which is limited by a queue or by `max_sinr`.
# A UE that `is_fixed` is not an agent, and always transmits at its power limit. An action of +1 requests
# `full_power_w`, which is the scenario's power limit even if `max_power_w` has been lowered for a step.
# A UE misses its QoS while the interference at its receiver is above `threshold_w`.
UE = record(
    max_power_w=float,
    full_power_w=float,
    weight=float,
    min_rate=float,
    max_rate=float,
    max_sinr=float,
    threshold_w=float,
    circuit_power_w=float,
    pa_efficiency=float,
    devices=int,
    link=int,
    first_channel=int,
    end_channel=int,
    is_cellular=bool,
    is_fixed=bool,
)
# `slot` is the link's index in a flat (U, K) array. `direct` is the index of its direct gain in flat gains.
# `threshold_w` bounds the interference at the link's receiver.
LINK = record(
    owner=int,
    channel=int,
    slot=int,
    direct=int,
    max_power_w=float,
    threshold_w=float,
    is_cellular=bool,
    is_fixed=bool,
)
# One item of an array of `UE`.
Ue = Any


class Network(NamedTuple):
    """A scenario's UEs and links, as arrays of records: `ues` (U,) of `UE`, and `links` (K, L) of `LINK`."""

    ues: np.ndarray
    links: np.ndarray
    noise_w: float

    @property
    def roles(self) -> dict[str, np.ndarray]:
        """The UE indices of each role. Roles without UEs are omitted."""
        cellular = self.ues["is_cellular"]
        indices = {"d2d": np.flatnonzero(~cellular), "cellular": np.flatnonzero(cellular)}
        return {role: ues for role, ues in indices.items() if len(ues)}

    @property
    def agents(self) -> np.ndarray:
        """The indices of the UEs that choose their powers. They are the first A UEs."""
        return np.flatnonzero(~self.ues["is_fixed"])

    @property
    def agent_roles(self) -> dict[str, np.ndarray]:
        """Like `roles`, but only for the UEs that are agents."""
        return {role: ues for role, ues in self.roles.items() if not self.ues["is_fixed"][ues[0]]}

    @property
    def usable(self) -> np.ndarray:
        """Whether each UE may transmit on each channel, shape (U, K)."""
        return self.by_ue(np.ones(self.links.shape, bool), False)

    @property
    def even_split_w(self) -> np.ndarray:
        """Each UE's power limit, split evenly over its links. Shape (K, L)."""
        return (self.ues["max_power_w"] / self.usable.sum(axis=1))[self.links["owner"]]

    @property
    def has_thresholds(self) -> bool:
        """Whether the interference at the base stations has a threshold."""
        return bool(self.links[0, -1]["threshold_w"] < np.inf)

    @property
    def without_thresholds(self) -> "Network":
        """The same network with no threshold on interference."""
        ues = self.ues.copy()
        links = self.links.copy()
        ues["threshold_w"] = links["threshold_w"] = np.inf
        return self._replace(ues=ues, links=links)

    def links_of(self, ues: np.ndarray) -> np.ndarray:
        """Return which links belong to `ues`, shape (K, L)."""
        return np.isin(self.links["owner"], ues)

    def by_ue(self, per_link: np.ndarray, unused: Any = 0) -> np.ndarray:
        """Rearrange (..., K, L) into (..., U, K). Channels that a UE cannot use are filled with `unused`."""
        lead = per_link.shape[:-2]
        channels = len(self.links)
        rows = np.empty((math.prod(lead), len(self.ues) * channels), per_link.dtype)
        rows.fill(unused)
        rows[:, self.links["slot"]] = per_link.reshape(-1, *self.links.shape)
        return rows.reshape(*lead, -1, channels)


def network_of(config: CellConfig) -> Network:
    """Build the network. Each channel carries the pairs, followed by one cellular UE per base station."""
    pairs = config.num_d2d
    channels = config.powers_shape[0]
    ues = np.zeros(config.num_ues, UE)
    links = np.zeros(config.powers_shape, LINK)
    index = np.arange(config.num_ues)
    ues["is_cellular"] = cellular = index >= pairs
    ues["is_fixed"] = index >= config.num_agents
    station, channel = np.divmod(index - pairs, channels)
    ues["link"] = np.where(cellular, pairs + station, index)
    ues["first_channel"] = np.where(cellular, channel, 0)
    ues["end_channel"] = np.where(cellular, channel + 1, channels)
    ues["max_power_w"] = config.max_powers_w
    ues["min_rate"] = config.min_rates
    ues["full_power_w"] = config.max_powers_w
    ues["weight"] = 1.0
    ues["devices"] = np.where(cellular, 1, 2)
    ues["max_sinr"] = np.inf if config.max_sinr_db is None else 10 ** (config.max_sinr_db / 10)
    ues["max_rate"] = np.log2(1 + ues["max_sinr"]) * np.where(cellular, 1, channels)
    ues["circuit_power_w"] = config.circuit_power_w * ues["devices"]
    ues["pa_efficiency"] = config.pa_efficiency
    ues["threshold_w"] = np.inf
    ues["threshold_w"][pairs:] = config.max_interference_w or np.inf

    owner = links["owner"]
    owner[:, :pairs] = index[:pairs]
    owner[:, pairs:] = index[pairs:].reshape(-1, channels).T
    links["channel"], position = np.indices(links.shape)
    links["slot"] = owner * channels + links["channel"]
    links["direct"] = np.ravel_multi_index((links["channel"], position, position), config.gains_shape)
    for name in ("max_power_w", "threshold_w", "is_cellular", "is_fixed"):
        links[name] = ues[name][owner]
    return Network(ues, links, float(config.noise_power_w))
