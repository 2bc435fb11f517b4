"""Play policies on common drops, in chunks, and keep each episode's metrics."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from time import perf_counter

import numpy as np

from d2d_gym.game.game import Game
from d2d_gym.game.move import Info
from d2d_gym.game.recordings import GainDataset
from d2d_gym.game.settings import GameSettings
from d2d_gym.game.traffic import traffic_model
from d2d_gym.policies.policy import GainsPolicy, Policy
from d2d_gym.radio import draws
from d2d_gym.radio.config import CellConfig
from d2d_gym.scoring.intervals import Interval, geometric_mean, mean_interval, share_interval
from d2d_gym.scoring.metrics import FAIR, Accumulator, Measured, accumulator_for, is_share
from d2d_gym.scoring.trace import Trace

DEFAULT_EPISODES = 1000
_CHUNK_VALUES = 2**20


@dataclass(frozen=True)
class Drops:
    """Which episodes are played: the first `count` of a stream, or `recording` (count, steps, K, L, L).

    Without `regret`, exploitability is not measured, which saves a best response in each step.
    """

    count: int
    seed: int
    stream: int = draws.SCORING
    recording: np.ndarray | None = None
    closed: bool = True
    regret: bool = True

    def start(self, config: CellConfig, rules: GameSettings, first: int, last: int) -> Game:
        game = Game(config, rules, last - first)
        keys = draws.stream_keys(self.seed, self.stream, first, last)
        game.start(keys, None if self.recording is None else self.recording[first:last], self.closed)
        return game


@dataclass
class Results(Measured):
    """One policy's episodes, and the time per cell of each batch of decisions."""

    decisions_s: list[float] = field(default_factory=list)

    def samples(self, name: str) -> np.ndarray:
        """A value per episode. For a mean over packets, they have the mean and spread of that estimate."""
        values, weights = self.metrics[name], self.weights.get(name)
        if weights is None or not weights.any():
            return values
        mean = np.average(values, weights=weights)
        return mean + weights * (values - mean) / weights.mean()

    def estimate(self, name: str) -> tuple[float, Interval]:
        """A metric's mean over all episodes, or over all their packets, and its interval."""
        if name == FAIR:
            return geometric_mean(self.metrics[name])
        samples = self.samples(name)
        if is_share(name):
            return float(samples.mean().clip(0, 1)), share_interval(
                self.metrics[name], self.weights.get(name)
            )
        return float(samples.mean()), mean_interval(samples)

    def take(self, found: Measured, episodes: slice, count: int) -> None:
        """Add what was measured on some of its `count` episodes."""
        for kept, new in ((self.metrics, found.metrics), (self.weights, found.weights)):
            for name, values in new.items():
                if name not in kept:
                    kept[name] = np.empty(count)
                kept[name][episodes] = values
        self.ue_ee += found.ue_ee
        self.delays = found.delays if self.delays is None else self.delays + found.delays


def steps_of(
    policy: Policy, game: Game, first_step: int = 0, on_step: Callable[[], None] = lambda: None
) -> Iterator[tuple[np.ndarray, Info, float]]:
    """Play one episode; yield the gains, info and decision time of each step from `first_step` on.

    Where neither the policy nor the game has a memory, the policy sits out the steps before that.
    """
    silence = np.full(game.state.powers_w.shape, -1, np.float32)
    first_move = 0 if policy.has_memory or game.has_memory else first_step
    for step in range(game.rules.episode_length):
        gains, began = game.state.channel.gains, perf_counter()
        actions = silence if step < first_move else policy.play(game)
        elapsed_s = perf_counter() - began
        info = game.step(actions)
        on_step()
        if step >= first_step:
            yield gains, info, elapsed_s


def _play_chunk(
    policy: Policy,
    game: Game,
    accumulator: Accumulator,
    played: Results,
    trace: Trace | None,
    name: str,
    on_step: Callable[[], None],
) -> Measured:
    first_step = 0 if trace is not None and trace.wants(name) else accumulator.first_step
    powers_w, all_gains, solved = [], [], None
    for step, (gains, info, elapsed_s) in enumerate(steps_of(policy, game, first_step, on_step), first_step):
        # A solver answers once per set of gains; the repeats are not decisions.
        if not isinstance(policy, GainsPolicy) or solved is not policy.shown:
            played.decisions_s.append(elapsed_s / game.count)
            solved = getattr(policy, "shown", None)
        if trace is not None:
            powers_w.append(info["powers"])
            all_gains.append(gains)
        if step >= accumulator.first_step:
            accumulator.add(gains, info)
    if trace is not None and trace.wants(name):
        trace.add(
            name,
            np.stack(powers_w, axis=1),
            lambda: np.stack(all_gains, axis=1) if game.state.channel.moves else all_gains[0],
        )
    return accumulator.result()


def play(
    policies: Mapping[str, Policy],
    config: CellConfig,
    rules: GameSettings,
    drops: Drops,
    trace: Trace | None = None,
    on_progress: Callable[[str, int], None] = lambda name, steps: None,
) -> dict[str, Results]:
    """Every policy's metrics on the same drops."""
    results, sizes = {}, Game(config, rules)
    sample = drops.start(config, rules, 0, 1) if math.prod(config.gains_shape) < _CHUNK_VALUES else None
    for name, policy in policies.items():
        size = math.prod(config.gains_shape) * (1 + config.csi_delay_steps)
        size += config.num_ues * sum(sizes.sized(level).row_size for level in ("local", *policy.levels))
        if rules.has_queues:  # every packet is kept until the episode ends
            size += int(
                rules.episode_length * (1 + traffic_model(config, rules.traffic).flows["per_step"]).sum()
            )
        chunk = max(1, _CHUNK_VALUES // (size * (1 if trace is None else max(1, rules.episode_length // 20))))
        chunk = min(chunk, policy.max_batch)
        played = results[name] = Results()
        # It may decide only once, and loading its code is no decision. In a huge cell that does not show.
        if isinstance(policy, GainsPolicy) and sample is not None:
            copy.copy(policy).solve(sample.state.channel.gains)
        for first in range(0, drops.count, chunk):
            last = min(first + chunk, drops.count)
            game = drops.start(config, rules, first, last)
            accumulator = accumulator_for(game, policy.own, drops.regret)
            on_step = partial(on_progress, name, game.count)
            played.take(
                _play_chunk(policy, game, accumulator, played, trace, name, on_step),
                slice(first, last),
                drops.count,
            )
        policy.review()
    return results


def validation_drops(count: int, number: int, dataset: GainDataset | None) -> Drops:
    """Set `number` of the drops that neither training nor scoring draws. Sets of a pool's may overlap."""
    if dataset is None:
        return Drops(count, number, draws.VALIDATION, regret=False)
    own = dataset.validation
    chosen = (number * count + np.arange(min(count, len(own)))) % len(own)
    return Drops(len(chosen), number, draws.VALIDATION, own[chosen], regret=False)


def affordable(config: CellConfig, rules: GameSettings, gains: int, most: int) -> int:
    """How many episodes of 20 steps hold that many `gains`, up to `most`; of longer ones, fewer."""
    return min(most, gains // math.prod(config.gains_shape)) // max(1, rules.episode_length // 20)


def usual_episodes(config: CellConfig, episodes: int = DEFAULT_EPISODES) -> int:
    """On the leaderboard. It is a tenth where `optimum` takes most of a second for each drop."""
    return max(2, episodes // 10) if math.prod(config.gains_shape) > 10_000 else episodes
