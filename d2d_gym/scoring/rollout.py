"""Play policies on common drops, in chunks, and keep each episode's metrics."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import repeat
from time import perf_counter

import numpy as np

from d2d_gym.game.drops import Drops
from d2d_gym.game.game import Game
from d2d_gym.game.meter import READS
from d2d_gym.game.move import Info
from d2d_gym.game.recordings import GainDataset
from d2d_gym.game.rules import GameSettings
from d2d_gym.game.traffic import traffic_model
from d2d_gym.policies.looped import recorded
from d2d_gym.policies.metering import Replay
from d2d_gym.policies.policy import GainsPolicy, Policy
from d2d_gym.radio import draws
from d2d_gym.radio.config import CellConfig
from d2d_gym.scoring.intervals import Interval, geometric_mean, mean_interval, share_interval, with_seeds
from d2d_gym.scoring.metrics import FAIR_VS_NASH, SHARES, Accumulator, Measured, Metrics, accumulator_for
from d2d_gym.support.snapshot import Snapshot

DEFAULT_EPISODES = 1000
_CHUNK_VALUES = 2**20
# It is shown a batch's powers (B, steps, K, L), and its gains (B, [steps,] K, L, L). It may return metrics.
Watcher = Callable[[np.ndarray, np.ndarray], Metrics | None]


@dataclass
class Results(Measured):
    """One policy's episodes, and the time per drop of each batch of decisions.

    Attributes:
        seeds: the results of each training seed, if these are their means.
    """

    decisions_s: list[float] = field(default_factory=list)
    seeds: list["Results"] = field(default_factory=list)

    def samples(self, name: str) -> np.ndarray:
        """Return a value per episode. For a mean over packets, they have that estimate's mean and spread."""
        values, weights = self.metrics[name], self.weights.get(name)
        if weights is None or not weights.any():
            return values
        mean = np.average(values, weights=weights)
        return mean + weights * (values - mean) / weights.mean()

    def has(self, name: str) -> bool:
        """Whether the metric was measured. A mean over packets is not, if there were none."""
        return name in self.metrics and bool(np.any(self.weights.get(name, 1)))

    def mean(self, name: str) -> float:
        """Return a metric's mean over all episodes, or over all their packets."""
        if name == FAIR_VS_NASH:
            return geometric_mean(self.metrics[name])[0]
        mean = self.samples(name).mean()
        return float(mean.clip(0, 1) if name in SHARES else mean)

    def interval(self, name: str) -> Interval:
        """Return the 95% interval of that mean, over the drops and any seeds."""
        if name == FAIR_VS_NASH:
            found = geometric_mean(self.metrics[name])[1]
        elif name in SHARES:
            found = share_interval(self.metrics[name], self.weights.get(name))
        else:
            found = mean_interval(self.samples(name))
        if not self.seeds:
            return found
        found = with_seeds(found, self.mean(name), [seed.mean(name) for seed in self.seeds if seed.has(name)])
        return found and ((max(found[0], 0.0), min(found[1], 1.0)) if name in SHARES else found)

    def take(self, found: Measured, episodes: slice, count: int) -> None:
        """Add what was measured on some of its `count` episodes."""
        for kept, new in ((self.metrics, found.metrics), (self.weights, found.weights)):
            for name, values in new.items():
                if name not in kept:
                    kept[name] = np.empty(count)
                kept[name][episodes] = values
        self.ue_ee += found.ue_ee
        self.per_ue += found.per_ue
        self.delays = found.delays if self.delays is None else self.delays + found.delays


def steps_of(policy: Policy, game: Game) -> Iterator[tuple[np.ndarray, Info, float]]:
    """Play one episode, and yield the gains, info and decision time of each step."""
    for _ in range(game.rules.episode_length):
        gains, began_s = game.state.channel.gains, perf_counter()
        actions = policy.play(game)
        elapsed_s = perf_counter() - began_s
        yield gains, game.step(actions), elapsed_s


def _scored_steps(policy: Policy, game: Game) -> Iterator[tuple[np.ndarray, Info, float]]:
    """Do as `steps_of` does. A solver's step is played once if nothing can change, and then repeated."""
    channel, rules, steps = game.state.channel, game.rules, steps_of(policy, game)
    is_still = not (channel.moves or game.config.csi_error_db or rules.has_queues or callable(rules.reward))
    return (
        repeat(next(steps), rules.episode_length) if is_still and isinstance(policy, GainsPolicy) else steps
    )


def _play_batch(
    policy: Policy,
    game: Game,
    accumulator: Accumulator,
    watchers: Sequence[Watcher],
    on_step: Callable[[], None],
) -> tuple[Measured, list[float]]:
    """Play one episode of a batch. Return its metrics, and the time of each decision for one drop."""
    powers_w, all_gains, solved, decisions_s = [], [], None, []
    for step, (gains, info, elapsed_s) in enumerate(_scored_steps(policy, game)):
        # A solver answers once per set of gains; the repeats are not decisions.
        if not isinstance(policy, GainsPolicy) or solved is not policy.shown:
            decisions_s.append(elapsed_s / game.count)
            solved = getattr(policy, "shown", None)
        if watchers:
            powers_w.append(info["powers"])
            all_gains.append(gains)
        accumulator.add(step, gains, info)
        on_step()
    measured = accumulator.result()
    if watchers:
        gains = np.stack(all_gains, axis=1) if game.state.channel.moves else all_gains[0]
        for watch in watchers:
            measured.metrics |= watch(np.stack(powers_w, axis=1), gains) or {}
    return measured, decisions_s


def _batch_size(policy: Policy, rules: GameSettings, is_watched: bool) -> int:
    config, sizes = policy.config, Game(policy.config, rules)
    size = math.prod(config.gains_shape) * (1 + config.csi_delay_steps)
    size += config.num_ues * sum(sizes.sized(level).row_size for level in ("local", *policy.levels))
    if rules.has_queues:  # every packet is kept until the episode ends
        size += int(rules.episode_length * (1 + traffic_model(config, rules.traffic).flows["per_step"]).sum())
    size *= max(1, rules.episode_length // 20) if is_watched else 1
    return min(max(1, _CHUNK_VALUES // size), policy.max_batch)


def play(
    policy: Policy,
    config: CellConfig,
    rules: GameSettings,
    drops: Drops,
    watchers: Sequence[Watcher] = (),
    on_steps: Callable[[int], None] = lambda steps: None,
) -> Results:
    """Return a policy's metrics on `drops`. `on_steps` counts progress."""
    results, token = Results(), READS.set(read := set[Game]())
    # A user's function may have a memory, which each policy must find as it was.
    with Snapshot([rules, *filter(callable, vars(config).values())]), ExitStack() as stack:
        stack.callback(READS.reset, token)
        player = recorded(policy, drops, on_steps)
        if rules.observation not in player.levels:
            rules = replace(rules, observation="local")
        # It may decide only once, and loading its code is no decision. In a huge cell that does not show.
        if (
            isinstance(player, GainsPolicy)
            and player.warms_up
            and math.prod(config.gains_shape) < _CHUNK_VALUES
        ):
            copy.copy(player).solve(drops.start(config, rules, 0, 1).state.channel.gains)
        for first in range(0, drops.count, size := _batch_size(player, rules, bool(watchers))):
            batch = slice(first, min(first + size, drops.count))
            game = drops.start(config, rules, batch.start, batch.stop)
            accumulator = accumulator_for(game, policy.own, drops.regret)
            on_step = partial(on_steps, game.count * (player is policy))
            measured, decisions_s = _play_batch(player, game, accumulator, watchers, on_step)
            results.take(measured, batch, drops.count)
            results.decisions_s += decisions_s
    if isinstance(player, Replay):
        results.decisions_s = player.decisions_s
    if not all(game.is_scored for game in read):
        policy.add_note("it read an env that did not hold the scored drops; score it by through(env, policy)")
    policy.review()
    if any(game.is_scored for game in read) and policy.knows != "oracle":
        policy.knows = "oracle" if config.csi_delay_steps or config.csi_error_db else "global"
    return results


def validation_drops(count: int, number: int, dataset: GainDataset | None) -> Drops:
    """Return set `number` of the drops that neither training nor scoring draws. A dataset's may overlap."""
    if dataset is None:
        return Drops(count, number, draws.VALIDATION, regret=False)
    own = dataset.validation
    chosen = (number * count + np.arange(min(count, len(own)))) % len(own)
    return Drops(len(chosen), number, draws.VALIDATION, own[chosen], regret=False)


def affordable(config: CellConfig, rules: GameSettings, gains: int, most: int) -> int:
    """Return how many episodes of 20 steps hold that many `gains`, up to `most`. Of longer ones, fewer."""
    return min(most, gains // math.prod(config.gains_shape)) // max(1, rules.episode_length // 20)


def usual_episodes(config: CellConfig, episodes: int = DEFAULT_EPISODES) -> int:
    """Return the leaderboard's number of episodes: a tenth where `optimum` takes about a second a drop."""
    return max(2, episodes // 10) if math.prod(config.gains_shape) > 10_000 else episodes
