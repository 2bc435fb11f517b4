"""The game, played in B cells at once. Every view is a shell over this."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded

from d2d_gym.envs import observations
from d2d_gym.envs.actions import decode_cells
from d2d_gym.envs.observations import BLOCKS, SCALARS, local_rows, new_logs
from d2d_gym.envs.rewards import Outcome, apply_reward, ee_reward
from d2d_gym.envs.rules import Rules
from d2d_gym.radio import draws
from d2d_gym.radio.arrays import check_gains
from d2d_gym.radio.channel import Channel, DrawnChannel, RecordedChannel
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.physics import (
    MIN_RATE,
    NOISE,
    cell_table,
    energy_efficiency,
    interference,
    measure,
    qos_shortfall,
    ue_outcome,
    within_threshold,
)
from d2d_gym.support.errors import InputError, check_int, check_size, unknown
from d2d_gym.support.jit import inline, kernel
from d2d_gym.support.threads import run_batch

MAX_CELLS = 10**6
Info = dict[str, np.ndarray]


@inline
def _play_cells(
    start: int, stop: int, channels: int, links: int, logs: np.ndarray, heard_w: np.ndarray, arguments: Any
) -> None:
    table, blank, scale, penalty, gains, actions, powers_w, per_ue, qos_met, rows = arguments[:10]
    last_w, last_rate, mean_reward = arguments[10:]
    # Reshaped to what they already are, so that sizes given as constants reach every loop.
    ues, features = channels + links - 1, BLOCKS * channels + SCALARS
    gains = gains.reshape(len(gains), channels, links, links)
    powers_w = powers_w.reshape(len(gains), channels, links)
    table, heard_w = table.reshape(ues, NOISE + 1), heard_w.reshape(channels, links)
    blank, rows = blank.reshape(ues, features), rows.reshape(len(rows), ues, features)
    decode_cells(start, stop, table, actions, powers_w)
    for b in range(start, stop):
        cell, powers = gains[b], powers_w[b]
        interference(cell, powers, table[0, NOISE], heard_w)
        # A loop for each class, so that the number of channels is fixed in each.
        for ue in range(links - 1):
            per_ue[2, b, ue], per_ue[1, b, ue] = ue_outcome(table, cell, powers, heard_w, ue)
        for ue in range(links - 1, ues):
            per_ue[2, b, ue], per_ue[1, b, ue] = ue_outcome(table, cell, powers, heard_w, ue)
        total = 0.0
        for ue in range(ues):
            rate, consumed_w = per_ue[2, b, ue], per_ue[1, b, ue]
            ee, shortfall = energy_efficiency(rate, consumed_w), qos_shortfall(rate, table[ue, MIN_RATE])
            per_ue[0, b, ue], per_ue[1, b, ue] = ee_reward(ee, shortfall, scale, penalty), ee
            per_ue[3, b, ue], qos_met[b, ue] = shortfall, shortfall == 0.0
            last_rate[b, ue], total = rate, total + per_ue[0, b, ue]
        # The game's own copies are made here, while this thread has the values in its cache.
        mean_reward[b] = total / ues
        for k in range(channels):
            for t in range(links):
                last_w[b, k, t] = powers[k, t]
        if len(rows):
            local_rows(table, blank, cell, powers, heard_w, per_ue[2, b], logs, rows[b])


@kernel
def _play(start: int, stop: int, *arguments: Any) -> None:
    """One move, on the arguments that `_play_cells` unpacks.

    `per_ue` (4, B, U) gets reward, EE, rate and cost; `rows` gets the observation, unless it is empty.
    """
    _, channels, links, _ = arguments[4].shape
    logs, heard_w = new_logs(channels, links), np.empty((channels, links))
    if channels == 3 and links == 6:  # the paper's size gets a copy with its short loops unrolled
        _play_cells(start, stop, 3, 6, logs, heard_w, arguments)
    else:
        _play_cells(start, stop, channels, links, logs, heard_w, arguments)


_BOOL, _FLOAT32 = np.dtype(bool), np.dtype(np.float32)
_NO_ROWS = np.empty((0, 0, 0), _FLOAT32)


class Game:
    """Drops, moves and observations of `count` cells. Nothing that it returns is written to again.

    Attributes:
        gains, known: what the next move will meet, and what the UEs know of it; shape (B, K, L, L).
        powers_w, rate: the last move and its result; zero after a reset.
        mean_reward: that move's mean reward in each cell, shape (B,).
        steps: the moves made so far in each cell's episode, shape (B,).
        episodes: how many drops each cell has drawn since it was seeded.
    """

    def __init__(self, config: CellConfig, rules: Rules, count: int = 1) -> None:
        self.config, self.rules = config, rules
        self.count = count = check_int("The number of cells", count, 1, MAX_CELLS)
        fix = "Use fewer cells at a time."
        check_size(
            f"The gains of {count:,} cells", (count, *config.gains_shape, config.csi_delay_steps + 1), fix
        )
        check_size("The observations", (count, observations.joint_size(config, rules.observation)), fix)
        self.table, self._blank = cell_table(config), observations.blank_rows(config)
        self._work = config.num_cellular * (config.num_d2d + 1) * (config.num_d2d + 12)
        self._seeds, self._unseeded = np.zeros(count, np.uint64), np.ones(count, bool)
        self.episodes = np.zeros(count, np.int64)
        self.keys = np.zeros(count, np.uint64)
        self.powers_w = np.zeros((count, *config.powers_shape))
        self.rate = np.zeros((count, config.num_ues))
        self.mean_reward = np.zeros(count)
        self.gains = self.known = np.empty(0)
        # Cells that were reset together share a channel: (channel, its cells, which of them still use it).
        self._groups: list[tuple[Channel, np.ndarray, np.ndarray]] = []
        self._all, self._all_live = np.arange(count), np.ones(count, bool)
        self._clock, self._began = 0, np.zeros(count, np.int64)
        self._still = False
        self._rows: np.ndarray | None = None

    @property
    def steps(self) -> np.ndarray:
        return self._clock - self._began

    @property
    def over(self) -> bool:
        """Whether the first cell's episode has ended."""
        return self._clock - self._began.item(0) >= self.rules.episode_length

    @property
    def moves(self) -> bool:
        """Whether the true gains change within an episode."""
        return any(channel.moves for channel, _, _ in self._groups)

    @property
    def started(self) -> bool:
        return bool(self._groups)

    def require_reset(self) -> None:
        if not self._groups:
            raise ResetNeeded("The environment has no drop yet; call reset() first.")

    def seed(self, seeds: Sequence[int], cells: Sequence[int] | slice = slice(None)) -> None:
        self._seeds[cells], self.episodes[cells] = draws.seed_words(seeds), 0
        self._unseeded[cells] = False

    def recording(self, options: Mapping[str, Any] | None, batched: bool) -> np.ndarray | None:
        """The gains in `reset`'s options, checked and copied, with shape (B, 1 or steps, K, L, L)."""
        for name in options or ():
            if name not in ("gains", "options"):  # PettingZoo's API test passes "options"
                warnings.warn(unknown("reset option", name, ["gains"]), stacklevel=3)
        if options is None or options.get("gains") is None:
            return None
        gains, steps = check_gains(self.config, options["gains"]), self.rules.episode_length
        lead = gains.shape[:-3] if batched else (1, *gains.shape[:-3])
        if lead in ((), (1,), (self.count,)) or (
            len(lead) == 2 and lead[0] == self.count and lead[1] >= steps
        ):
            sequence = gains.reshape(*(*lead, 1, 1)[:2], *self.config.gains_shape)[:, : steps + 1]
            return np.broadcast_to(sequence, (self.count, *sequence.shape[1:])).copy()
        cells = f" for each of the {self.count} cells" if batched else ""
        raise InputError(
            f"gains has shape {gains.shape}; give one drop of shape {self.config.gains_shape}{cells}, or a "
            f"sequence of at least episode_length={steps} of them."
        )

    def reset(self, recording: np.ndarray | None = None, mask: np.ndarray | None = None) -> None:
        """Start the next episode in every cell, or in those of `mask`."""
        if not self.started:
            # Not in the constructor: copies of a new env, as SuperSuit makes, must not share their drops.
            fresh = np.random.SeedSequence().generate_state(self.count, np.uint64)
            np.copyto(self._seeds, fresh, where=self._unseeded)
        cells = slice(None) if mask is None else mask
        keys = draws.drop_keys(self._seeds[cells], draws.TRAINING, self.episodes[cells])
        self.start(keys, None if recording is None else recording[cells], mask)
        self.episodes[cells] += 1

    def start(self, keys: np.ndarray, recording: np.ndarray | None, mask: np.ndarray | None = None) -> None:
        """Start episodes on the drops that `keys` name, or on a recording."""
        config = self.config
        channel = (
            DrawnChannel(config, keys) if recording is None else RecordedChannel(config, keys, recording)
        )
        cells: np.ndarray | slice = slice(None)
        if mask is None or mask.all():
            self._groups = [(channel, self._all, self._all_live)]
        else:
            self.require_reset()
            cells = np.flatnonzero(mask)
            older = [(old, members, live & ~mask[members]) for old, members, live in self._groups]
            self._groups = [group for group in older if group[2].any()] + [(channel, cells, mask[cells])]
        self.keys[cells], self._began[cells], self.powers_w[cells], self.rate[cells] = keys, self._clock, 0, 0
        self._still = not (self.moves or config.csi_error_db)
        self._gather_gains()

    def _gather_gains(self) -> None:
        self._rows = None
        if len(self._groups) == 1:
            self.gains, self.known = self._groups[0][0].gains, self._groups[0][0].known
            return
        self.gains, self.known = np.empty_like(self.gains), np.empty_like(self.gains)
        for channel, members, live in self._groups:
            self.gains[members[live]], self.known[members[live]] = channel.gains[live], channel.known[live]

    def points_m(self, cell: int) -> np.ndarray | None:
        """One cell's device positions, shape (U + N, 2), or None if it plays recorded gains."""
        self.require_reset()
        channel, members, _ = next(group for group in reversed(self._groups) if cell in group[1])
        return None if channel.points_m is None else channel.points_m[np.searchsorted(members, cell)].copy()

    def step(self, actions: np.ndarray, advance: bool = True) -> Info:
        """Play checked joint actions, B * K * L values. Time stands still unless `advance`."""
        self.require_reset()
        rules, count = self.rules, self.count
        ues, features = self._blank.shape
        powers_w, per_ue = np.empty(self.powers_w.shape), np.empty((4, count, ues))
        qos_met = np.empty((count, ues), _BOOL)
        # On a still channel the interference of this move is also the next observation's.
        rows = np.empty((count, ues, features), _FLOAT32) if self._still else _NO_ROWS
        run_batch(
            _play, count, self._work, self.table, self._blank, rules.reward_scale, rules.qos_penalty,
            self.gains, actions.ravel(), powers_w, per_ue, qos_met, rows,
            self.powers_w, self.rate, self.mean_reward,
        )  # fmt: skip
        self._rows = rows if self._still else None
        info = {
            "rewards": per_ue[0],
            "ee": per_ue[1],
            "rate": per_ue[2],
            "cost": per_ue[3],
            "qos_met": qos_met,
            "powers": powers_w,
        }
        if rules.reward != "ee":
            info["rewards"] = apply_reward(rules.reward, self._outcome(info))
            self.mean_reward = info["rewards"].mean(axis=1)
        if self.config.max_interference_w is not None:
            at_bs_w = measure(self.config, self.gains, powers_w).interference_w[..., -1].copy()
            info.update(interference_w=at_bs_w, interference_met=within_threshold(self.config, at_bs_w))
        if advance:
            self._clock += 1
            if not self._still:
                for channel, _, _ in self._groups:
                    channel.advance()
                self._gather_gains()
        return info

    def _outcome(self, info: Info) -> Outcome:
        names = ("powers", "rate", "ee", "qos_met", "cost", "rewards")
        arrays = [array.view() for array in (self.gains, *(info[name] for name in names))]
        for array in arrays:
            array.flags.writeable = False
        return Outcome(self.config, self.rules.reward_scale, self.rules.qos_penalty, *arrays)

    def rows(self, level: str) -> np.ndarray:
        """Each UE's observation, shape (B, U, F)."""
        rows, self._rows = self._rows, None
        if rows is None:
            self.require_reset()
            rows = np.empty((self.count, *self._blank.shape), np.float32)
            arrays = self.table, self._blank, self.known, self.powers_w, self.rate, rows
            run_batch(observations.observe_local, self.count, self._work, *arrays)
        if level == "local":
            return rows
        harm = np.zeros((*rows.shape[:2], self.config.num_cellular), np.float32)
        run_batch(
            observations.observe_harm, self.count, self._work, self.table, self.known, self.powers_w, harm
        )
        parts = [rows, harm]
        if level == "global":
            gains = observations.gain_features(self.config, self.known)[:, None]
            parts.append(np.broadcast_to(gains, (*rows.shape[:2], gains.shape[-1])))
        return np.concatenate(parts, axis=-1)

    def joint(self, level: str) -> np.ndarray:
        """The joint observation, shape (B, F)."""
        if level == "global":
            return np.hstack([self.joint("neighbours"), observations.gain_features(self.config, self.known)])
        return self.rows(level).reshape(self.count, -1)

    def state(self) -> np.ndarray:
        """For central critics: as the `global` joint observation, but ending in the true gains."""
        return np.hstack([self.joint("neighbours"), observations.gain_features(self.config, self.gains)])
