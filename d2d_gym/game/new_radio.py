"""The parts for `link="nr"`: each link's HARQ state and SINR offset, and the back-off that agents choose."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy import empty

from d2d_gym.game import harq
from d2d_gym.game.controlled_actions import ControlledActions
from d2d_gym.game.controls import Controls
from d2d_gym.game.controls_part import Decisions
from d2d_gym.game.features import BOUND, Column
from d2d_gym.game.harq import MAX_SHIFT_DB, LinkLayer, StepInputs, Tries
from d2d_gym.game.link_models import LinkModel
from d2d_gym.game.objectives import Constraints, RewardSettings
from d2d_gym.game.scenario import Scenario
from d2d_gym.game.state import Episodes, Gauge, State, Totals
from d2d_gym.game.step import Info, StepResult
from d2d_gym.game.traffic import FULL_BUFFER
from d2d_gym.radio.arrays import ratio_or
from d2d_gym.radio.mcs import data_symbols, mcs_table
from d2d_gym.radio.network import network_of
from d2d_gym.support.elementary import log10
from d2d_gym.support.errors import InputError
from d2d_gym.support.jit import blank_like, inline, new_tuple, no_alloc, over_batch, unsigned

_TRIES_PER_FEATURE = 4.0
_INT = np.dtype(np.int64)
_NO_BACK_OFF = np.empty((0, 0, 0))
_NO_QUEUES = np.empty((0, 0)), np.empty((0, 0))


def _in_db(feature: np.ndarray) -> np.ndarray:
    return MAX_SHIFT_DB * feature.astype(float)


def _tries(feature: np.ndarray) -> np.ndarray:
    return np.rint(_TRIES_PER_FEATURE * feature.astype(float))


OFFSET = Column("the outer loop's offset, in dB", _in_db, per_channel=True)
TRIES = Column("the tries of a pending block", _tries, per_channel=True)
THRESHOLD = Column("a pending block's threshold, in dB", _in_db, per_channel=True)
COMBINED_SINR = Column("the SINR that a pending block has gathered, in dB", _in_db, per_channel=True)
BACK_OFF = Column("the last back-off, in dB", _in_db, per_channel=True)


@inline
def _feature_of_sinr(sinr: float) -> float:
    return min(max(10 / MAX_SHIFT_DB * log10(sinr), -BOUND), BOUND)


@over_batch
@no_alloc
def _write_links(
    start: int,
    stop: int,
    link_specs: np.ndarray,
    table: np.ndarray,
    first: int,
    links: np.ndarray,
    observations: np.ndarray,
) -> None:
    """Write four groups of K features, starting at column `first`. They must be 0 on entry."""
    channels = len(link_specs)
    for b in range(start, stop):
        for j, spec in enumerate(link_specs.flat):
            link = links[b, j]
            observation = observations[b, unsigned(spec.owner)]
            column = first + spec.channel
            observation[unsigned(column)] = link.offset_db / MAX_SHIFT_DB
            if link.tries:
                observation[column + channels] = link.tries / _TRIES_PER_FEATURE
                observation[column + 2 * channels] = _feature_of_sinr(table[link.mcs].threshold)
                observation[column + 3 * channels] = _feature_of_sinr(link.combined_sinr)


@over_batch
@no_alloc
def _write_back_off(start: int, stop: int, first: int, values: np.ndarray, observations: np.ndarray) -> None:
    for b in range(start, stop):
        for u in range(values.shape[1]):
            for k in range(values.shape[2]):
                observations[b, u, unsigned(first + k)] = values[b, u, k]


class _FirstTries(Totals):
    """Counts each episode's first transmissions, and how many of them failed."""

    def __init__(self) -> None:
        self._made: Any = 0
        self._failed: Any = 0.0

    def add(self, constraints: Constraints, info: Info) -> None:
        self._made = self._made + info["first_tries"]
        self._failed = self._failed + info["first_tries"] * info["bler"]

    def per_episode(self, groups: Mapping[str, np.ndarray]) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        made = self._made.sum(axis=1)
        return {"bler": (ratio_or(np.rint(self._failed.sum(axis=1)), made, 0.0), made)}


class NewRadio(LinkModel):
    """The link layer. `links` has a record of `harq.LINK` for each link, shape (B, K * L)."""

    reads = ("step_duration_s",)
    marker = OFFSET
    features = (OFFSET, TRIES, THRESHOLD, COMBINED_SINR)
    has_memory = True
    per_drop = ("links",)

    links: np.ndarray

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        config = scenario.config
        rules = scenario.rules
        if config.bandwidth_hz is None:
            raise InputError(
                'link="nr" needs the bandwidth of a channel to size its blocks. Set bandwidth_hz, for '
                "example to 180e3 for one resource block."
            )
        symbols = data_symbols(config.bandwidth_hz, config.step_duration_s)
        self.layer = LinkLayer(
            mcs_table(symbols, rules.target_bler),
            float(symbols),
            config.bandwidth_hz * config.step_duration_s,
            rules.harq_tries,
            rules.olla_step_db,
            rules.olla_step_db * rules.target_bler / (1 - rules.target_bler),
            rules.link_adaptation == "genie",
        )
        self._has_back_off = rules.link_adaptation == "agent"
        self._has_queues = rules.traffic != FULL_BUFFER
        self._work = 100 * self._network.links.size

    def begun(self, episodes: Episodes, mask: np.ndarray | None) -> Self:
        links = np.zeros((len(episodes.keys), self._network.links.size), harq.LINK)
        if mask is not None:
            links[~mask] = self.links[~mask]
        return self.copy_with(links=links)

    def apply_to_step(self, before: State, result: StepResult, info: Info, settings: RewardSettings) -> Self:
        parts: Any = before.parts
        inputs = new_tuple(StepInputs, (
            before.episodes.keys, before.episodes.began, before.clock, before.channel.known,
            parts[-1].values if self._has_back_off else _NO_BACK_OFF,
            *(parts[1].queued_bits() if self._has_queues else _NO_QUEUES),
        ))  # fmt: skip
        per_ue = result.rate.shape
        by_channel = (*per_ue, len(self._network.links))
        out = new_tuple(
            Tries, (empty(per_ue), empty(per_ue, _INT), empty(by_channel, _INT), empty(by_channel, _INT))
        )
        after = blank_like(self.links)
        harq.send_blocks(
            len(after), self._work, self._network, self.layer, inputs, settings, before.constraints, result,
            self.links, after, out,
        )  # fmt: skip
        info["bler"], info["first_tries"], info["mcs"], info["tries"] = out
        return self.copy_with(links=after)

    def write_features(self, rows: np.ndarray, columns: Mapping[Column, int]) -> None:
        link_specs = self._network.links
        _write_links(
            len(rows), 20 * link_specs.size, link_specs, self.layer.table, columns[OFFSET], self.links, rows
        )

    def _per_link(self) -> np.ndarray:
        return self.links.reshape(-1, *self._network.links.shape)

    def user_arrays(self) -> Info:
        links = self._per_link()
        is_pending = links["tries"] > 0
        return {
            "offset_db": links["offset_db"].copy(),
            "tries": links["tries"].astype(np.int64),
            "threshold_sinr": self.layer.table["threshold"][links["mcs"]] * is_pending,
            "combined_sinr": links["combined_sinr"] * is_pending,
        }

    def totals(self) -> Totals:
        return _FirstTries()

    def gauge(self, index: int) -> Gauge:
        links = self._per_link()[index]
        mcs, tries, was_decoded = (
            self._network.by_ue(links[name].astype(np.int64), 0)
            for name in ("mcs", "last_try", "was_decoded")
        )
        outcomes = np.where(was_decoded, "decoded", "failed")
        texts = [
            ", ".join(
                f"channel {k}: MCS {mcs[ue, k]}, try {tries[ue, k]} {outcomes[ue, k]}"
                for k in np.flatnonzero(tries[ue])
            )
            for ue in range(len(mcs))
        ]
        most_tries = np.where(tries.any(axis=1), tries.max(axis=1), np.nan)
        marks = Gauge("try", most_tries, self.layer.max_tries, [])
        labels = np.where(tries > 0, np.char.add(mcs.astype(str), np.where(was_decoded, "", "\u00d7")), "")
        highest = (mcs * (tries > 0)).max(axis=1)
        return Gauge("MCS", highest, len(self.layer.table) - 1, texts, marks, link_labels=labels)


class _BackOffControls(Controls):
    owner = "agents"


class BackOffActions(ControlledActions):
    """Continuous actions, with a back-off for each channel after each UE's powers."""

    def unsorted(self, actions: np.ndarray, order: np.ndarray) -> np.ndarray:
        return np.hstack([self.powers.unsorted(half, order) for half in np.hsplit(actions, 2)])


class BackOff(Decisions):
    """The back-off that each agent last chose on each channel, as a fraction of 20 dB."""

    setting = "link_adaptation"
    marker = BACK_OFF
    features = (BACK_OFF,)
    has_memory = False

    def __init__(self, scenario: Scenario) -> None:
        rules = scenario.rules
        if rules.controls is not None or rules.action == "discrete":
            other = "discrete actions" if rules.controls is None else "controls of your own"
            raise InputError(
                f'link_adaptation="agent" adds continuous controls, which cannot be combined with {other}; '
                'set link_adaptation="olla".'
            )
        controls = _BackOffControls()
        controls.size = scenario.config.num_channels
        self.actions = BackOffActions(rules.actions_in(network_of(scenario.config)), controls)

    def begun(self, episodes: Episodes, mask: np.ndarray | None) -> Self:
        entries = self.default_entries(episodes.keys, episodes.began)
        return self.choosing(
            entries if mask is None else np.where(mask[:, None, None], entries, self.entries)
        )

    def default_entries(self, keys: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return np.zeros((len(keys), *self.actions.shape), np.float32)

    def write_features(self, rows: np.ndarray, columns: Mapping[Column, int]) -> None:
        _write_back_off(len(rows), 1, columns[BACK_OFF], self.values, rows)
