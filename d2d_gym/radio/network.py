"""The network as data: which UE owns each link, and what each UE may spend and must reach."""

import math
from typing import Any, NamedTuple

import numpy as np

from d2d_gym.radio.config import CellConfig
from d2d_gym.support.jit import record

# A UE sends on link number `link` of the channels `first_channel` to `end_channel`, which is excluded.
# A rate above `max_rate` is of no use to it, which only a queue can bring about.
UE = record(
    max_power_w=float,
    min_rate=float,
    max_rate=float,
    circuit_power_w=float,
    pa_efficiency=float,
    devices=int,
    link=int,
    first_channel=int,
    end_channel=int,
    is_cellular=bool,
)
# `slot` is the link's place in a flat (U, K) array, and `direct` that of its own gain in the flat gains.
# `threshold_w` bounds the interference at its receiver.
LINK = record(
    owner=int, channel=int, slot=int, direct=int, max_power_w=float, threshold_w=float, is_cellular=bool
)
# One item of an array of `UE`.
Ue = Any


class Network(NamedTuple):
    """A cell's UEs and links. `ues` (U,) has the fields of `UE`, and `links` (K, L) those of `LINK`."""

    ues: np.ndarray
    links: np.ndarray
    noise_w: float

    @property
    def roles(self) -> dict[str, np.ndarray]:
        """The indices of the UEs of each role that the cell has."""
        cellular = self.ues["is_cellular"]
        found = {"d2d": np.flatnonzero(~cellular), "cellular": np.flatnonzero(cellular)}
        return {role: ues for role, ues in found.items() if len(ues)}

    @property
    def usable(self) -> np.ndarray:
        """Whether each UE may send on each channel, shape (U, K)."""
        return self.by_ue(np.ones(self.links.shape, bool), False)

    @property
    def even_split_w(self) -> np.ndarray:
        """Each UE's limit, spread evenly over its links. Shape (K, L)."""
        return (self.ues["max_power_w"] / self.usable.sum(axis=1))[self.links["owner"]]

    @property
    def without_thresholds(self) -> "Network":
        """The same network with no threshold on interference, which the score does not price."""
        links = self.links.copy()
        links["threshold_w"] = np.inf
        return self._replace(links=links)

    def by_ue(self, per_link: np.ndarray, unused: Any = 0) -> np.ndarray:
        """Turn (..., K, L) into a row per UE, (..., U, K), with `unused` on channels that it may not use."""
        lead, channels = per_link.shape[:-2], len(self.links)
        rows = np.empty((math.prod(lead), len(self.ues) * channels), per_link.dtype)
        rows.fill(unused)
        rows[:, self.links["slot"]] = per_link.reshape(-1, *self.links.shape)
        return rows.reshape(*lead, -1, channels)


def network_of(config: CellConfig) -> Network:
    """Return a cell's network. Each channel carries the pairs, and then its own cellular UE if any."""
    pairs, channels = config.num_d2d, config.powers_shape[0]
    ues = np.zeros(config.num_ues, UE)
    links = np.zeros(config.powers_shape, LINK)
    index = np.arange(config.num_ues)
    ues["is_cellular"] = cellular = index >= pairs
    ues["link"] = np.minimum(index, pairs)
    ues["first_channel"] = np.where(cellular, index - pairs, 0)
    ues["end_channel"] = np.where(cellular, index - pairs + 1, channels)
    ues["max_power_w"], ues["min_rate"] = config.max_powers_w, config.min_rates
    ues["devices"], ues["max_rate"] = np.where(cellular, 1, 2), np.inf
    ues["circuit_power_w"] = config.circuit_power_w * ues["devices"]
    ues["pa_efficiency"] = config.pa_efficiency

    owner = links["owner"]
    owner[:, :pairs], owner[:, pairs:] = index[:pairs], index[pairs:].reshape(channels, -1)
    links["channel"], position = np.indices(links.shape)
    links["slot"] = owner * channels + links["channel"]
    links["direct"] = np.ravel_multi_index((links["channel"], position, position), config.gains_shape)
    links["max_power_w"], links["is_cellular"] = ues["max_power_w"][owner], cellular[owner]
    links["threshold_w"] = np.inf
    if config.max_interference_w is not None:
        links["threshold_w"][cellular[owner]] = config.max_interference_w
    return Network(ues, links, config.noise_power_w)
