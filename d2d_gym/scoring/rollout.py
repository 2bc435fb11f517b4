"""Play policies on common drops, in chunks, and keep each episode's metrics."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass, field
from functools import partial
from itertools import repeat
from time import perf_counter
from typing import NamedTuple

import numpy as np

from d2d_gym.game.controls_part import as_drawn
from d2d_gym.game.drops import Drops
from d2d_gym.game.game import Game
from d2d_gym.game.meter import ACCESS_LOG, AccessLog
from d2d_gym.game.recordings import GainDataset
from d2d_gym.game.scenario import Scenario
from d2d_gym.game.state import Part, State
from d2d_gym.game.step import Info
from d2d_gym.policies.gains_function import AskedAhead, GainsFunction
from d2d_gym.policies.looped import recorded
from d2d_gym.policies.metering import Replay
from d2d_gym.policies.policy import GainsPolicy, Policy
from d2d_gym.radio import draws
from d2d_gym.radio.config import CellConfig
from d2d_gym.scoring.checks import Checksums, check_same_payment
from d2d_gym.scoring.intervals import Interval, geometric_mean, mean_interval, share_interval, with_seeds
from d2d_gym.scoring.keys import Kind, kind_of
from d2d_gym.scoring.metrics import Accumulator, Measured, Metrics
from d2d_gym.support.errors import InputError
from d2d_gym.support.snapshot import Snapshot

DEFAULT_EPISODES = 1000
_CHUNK_VALUES = 2**20


class Batch(NamedTuple):
    """A batch of whole episodes, as a `BatchCallback` is shown it.

    Attributes:
        gains: shape (B, steps, K, L, L), or without the steps if they never change.
        info: each entry of the steps' info, shape (B, steps, ...).
        weight: each UE's, shape (B, steps, U).
        parts: those of the game.
        drawn: the gains without the effect of any controls, in the same form.
    """

    gains: np.ndarray
    info: Info
    weight: np.ndarray
    parts: tuple[Part, ...]
    drawn: np.ndarray


# It may return metrics.
BatchCallback = Callable[[Batch], Metrics | None]


@dataclass
class Results(Measured):
    """One policy's episodes, and the time per drop of each batch of decisions.

    Attributes:
        seeds: the results of each training seed, if these are their means.
        gains_met: `Checksums.gains_met`, for each batch.
    """

    decisions_s: list[float] = field(default_factory=list)
    seeds: list["Results"] = field(default_factory=list)
    gains_met: list[np.ndarray] = field(default_factory=list)

    def samples(self, name: str) -> np.ndarray:
        """Return a value per episode. For a mean over packets, they have that estimate's mean and spread."""
        values = self.metrics[name]
        weights = self.weights.get(name)
        if weights is None or not weights.any():
            return values
        mean = np.average(values, weights=weights)
        return mean + weights * (values - mean) / weights.mean()

    def has(self, name: str) -> bool:
        """Whether the metric was measured. A mean over packets or UEs is not, if there were none."""
        return name in self.metrics and bool(np.any(self.weights.get(name, 1)))

    def mean(self, name: str) -> float:
        """Return a metric's mean over all episodes, or over all their packets."""
        if kind_of(name) is Kind.GEOMETRIC:
            return geometric_mean(self.metrics[name])[0]
        mean = self.samples(name).mean()
        return float(mean.clip(0, 1) if kind_of(name) is Kind.SHARE else mean)

    def interval(self, name: str) -> Interval:
        """Return the 95% interval of that mean, over the drops and any seeds."""
        if kind_of(name) is Kind.GEOMETRIC:
            found = geometric_mean(self.metrics[name])[1]
        elif kind_of(name) is Kind.SHARE:
            found = share_interval(self.metrics[name], self.weights.get(name))
        else:
            found = mean_interval(self.samples(name))
        if not self.seeds:
            return found
        found = with_seeds(found, self.mean(name), [seed.mean(name) for seed in self.seeds if seed.has(name)])
        return found and ((max(found[0], 0.0), min(found[1], 1.0)) if kind_of(name) is Kind.SHARE else found)

    def take(self, found: Measured, episodes: slice, count: int) -> None:
        """Add what was measured on some of its `count` episodes."""
        for kept, new in ((self.metrics, found.metrics), (self.weights, found.weights)):
            for name, values in new.items():
                if name not in kept:
                    kept[name] = np.empty(count)
                kept[name][episodes] = values
        self.has_qos |= found.has_qos
        self.per_ue += found.per_ue
        self.delays = found.delays if self.delays is None else self.delays + found.delays


def steps_of(policy: Policy, game: Game) -> Iterator[tuple[State, Info, float]]:
    """Play one episode, and yield the state before each step, its info and its decision time."""
    for _ in range(game.rules.episode_length):
        before = game.state
        began_s = perf_counter()
        actions = policy.joint_action(game)
        elapsed_s = perf_counter() - began_s
        yield before, game.step(actions), elapsed_s


def _scored_steps(policy: Policy, game: Game) -> Iterator[tuple[State, Info, float]]:
    """Yield the steps of `steps_of`. If nothing can change, a solver's first step is repeated."""
    steps = steps_of(policy, game)
    changes = (
        game.state.channel.varies or game.config.csi_error_db or game.parts or callable(game.rules.reward)
    )
    if isinstance(policy, GainsPolicy) and not (changes or policy.remembers):
        return repeat(next(steps), game.rules.episode_length)
    return steps


def _play_batch(
    policy: Policy,
    game: Game,
    accumulator: Accumulator,
    checksums: Checksums | None,
    watchers: Sequence[BatchCallback],
    on_step: Callable[[], None],
) -> tuple[Measured, list[float]]:
    """Play one episode of a batch. Return its metrics, and the time of each decision for one drop."""
    kept: list[tuple[np.ndarray, Info, np.ndarray, np.ndarray]] = []
    solved = None
    decisions_s = []
    for before, info, elapsed_s in _scored_steps(policy, game):
        # A solver answers once per set of gains; the repeats are not decisions.
        if not isinstance(policy, GainsPolicy) or solved is not policy.shown:
            decisions_s.append(elapsed_s / game.count)
            solved = getattr(policy, "shown", None)
        if watchers:
            kept.append(
                (game.state.last_gains, info, before.constraints.weight, as_drawn(before.channel).gains)
            )
        accumulator.add(before, info)
        if checksums:
            checksums.add(before, info)
        on_step()
    measured = accumulator.result()
    if watchers:
        all_gains, infos, weights, all_drawn = zip(*kept, strict=True)
        drawn = np.stack(all_drawn, axis=1) if as_drawn(game.state.channel).varies else all_drawn[0]
        played = Batch(
            np.stack(all_gains, axis=1) if game.controls else drawn,
            {name: np.stack([info[name] for info in infos], axis=1) for name in infos[0]},
            np.stack(weights, axis=1),
            game.parts,
            drawn,
        )
        for watch in watchers:
            measured.metrics |= watch(played) or {}
    return measured, decisions_s


def _batch_size(policy: Policy, scenario: Scenario, is_watched: bool) -> int:
    config = scenario.config
    sizes = Game(scenario)
    size = math.prod(config.gains_shape) * (1 + config.csi_delay_steps)
    size += config.num_ues * sum(sizes.sized(level).ue_size for level in ("local", *policy.levels))
    size += sum(part.kept_per_episode for part in sizes.parts)
    size += 0 if sizes.controls is None else math.prod(sizes.controls.shape) * sizes.network.links.size
    size *= max(1, scenario.rules.episode_length // 20) if is_watched else 1
    return max(1, _CHUNK_VALUES // size)


def _warm_up(policy: Policy, scenario: Scenario, drops: Drops) -> None:
    """Call a solver once, so that loading its code does not count as decision time."""
    is_huge = math.prod(policy.config.gains_shape) >= _CHUNK_VALUES  # then the loading does not show
    if isinstance(policy, GainsPolicy) and policy.warms_up and not is_huge:
        copy.copy(policy).solve(drops.start(scenario, 0, 1).state.channel.gains)


def _review(policy: Policy, config: CellConfig, log: AccessLog) -> None:
    """Update a policy's note and information level with what it accessed."""
    if not all(game.is_scored for game in log.games_read):
        raise InputError(
            "The policy reads the gains or the state of an env that does not hold the scored drops. Pass "
            "that env too, as in d2d_gym.through(env, policy)."
        )
    scored = config.to_dict()
    for scenario in log.scenarios_asked:
        if others := [name for name, value in scenario.config.to_dict().items() if value != scored[name]]:
            policy.add_note(
                f"it calls a make_policy whose env has other values of {', '.join(others)}; make that on the "
                "env that it plays in"
            )
    policy.review()
    if any(game.is_scored for game in log.games_read) and policy.knows != "oracle":
        policy.knows = "oracle" if config.csi_delay_steps or config.csi_error_db else "global"


def run_policy(
    policy: Policy,
    scenario: Scenario,
    drops: Drops,
    watchers: Sequence[BatchCallback] = (),
    on_steps: Callable[[int], None] | None = None,
) -> Results:
    """Return a policy's metrics on `drops`. `on_steps` counts progress."""
    results = Results()
    log = AccessLog()
    on_steps = on_steps or (lambda steps: None)
    # A user's reward or observation may have a memory, which each policy must find as it was.
    saved = Snapshot([scenario.rules]) if scenario.users_code else None
    with saved or nullcontext(), policy.eval_mode(), ExitStack() as stack:
        stack.callback(ACCESS_LOG.reset, ACCESS_LOG.set(log))
        stack.callback(policy.close)
        player = recorded(policy, drops, on_steps) if policy.runs_loop else policy
        counts_steps = player is policy
        if isinstance(player, GainsFunction):
            player = player.in_batches(scenario)
        if scenario.rules.observation not in player.levels:
            scenario = scenario.with_rules(observation="local")
        most = _batch_size(player, scenario, bool(watchers))
        _warm_up(player, scenario, drops)
        if saved:
            saved.restore()
        batch = slice(0, 0)
        while batch.stop < drops.count:
            batch = slice(batch.stop, min(batch.stop + min(most, player.max_batch), drops.count))
            game = drops.start(scenario, batch.start, batch.stop)
            accumulator = Accumulator(game, policy.learner_ues, drops.regret)
            is_replay = isinstance(player, Replay)
            checksums = Checksums(game, is_replay) if saved or is_replay else None
            on_step = partial(on_steps, game.count if counts_steps else 0)
            measured, decisions_s = _play_batch(player, game, accumulator, checksums, watchers, on_step)
            if checksums and isinstance(player, Replay):
                check_same_payment(player.paid[batch], checksums.paid.swapaxes(0, 1), scenario)
            results.take(measured, batch, drops.count)
            results.decisions_s += decisions_s
            results.gains_met += [checksums.gains_met] if checksums else []
    if isinstance(player, Replay | AskedAhead):
        results.decisions_s = player.decisions_s
    with policy.eval_mode():
        _review(policy, scenario.config, log)
    return results


def validation_drops(count: int, number: int, dataset: GainDataset | None) -> Drops:
    """Return set `number` of the drops that neither training nor scoring draws. A dataset's may overlap."""
    if dataset is None:
        return Drops(count, number, draws.VALIDATION, regret=False)
    own = dataset.validation
    chosen = (number * count + np.arange(min(count, len(own)))) % len(own)
    return Drops(len(chosen), number, draws.VALIDATION, own[chosen], regret=False)


def affordable(scenario: Scenario, gains: int, most: int) -> int:
    """Return how many episodes of 20 steps hold that many `gains`, up to `most`. Of longer ones, fewer."""
    return min(most, gains // math.prod(scenario.config.gains_shape)) // max(
        1, scenario.rules.episode_length // 20
    )


def usual_episodes(config: CellConfig, episodes: int = DEFAULT_EPISODES) -> int:
    """Return the leaderboard's number of episodes: a tenth where `optimum` takes about a second a drop."""
    return max(2, episodes // 10) if math.prod(config.gains_shape) > 10_000 else episodes
