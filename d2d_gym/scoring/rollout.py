"""Run policies on common drops, in batches, and keep each episode's metrics."""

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
from d2d_gym.scoring.checks import Checksums, check_same_rewards
from d2d_gym.scoring.intervals import Interval, geometric_mean, mean_interval, share_interval, with_seeds
from d2d_gym.scoring.keys import Kind, kind_of
from d2d_gym.scoring.metrics import Accumulator, Measured, Metrics
from d2d_gym.support.errors import InputError
from d2d_gym.support.snapshot import Snapshot

DEFAULT_EPISODES = 1000
_CHUNK_VALUES = 2**20


class Batch(NamedTuple):
    """A batch of complete episodes, as it is passed to a `BatchCallback`.

    Attributes:
        gains: shape (B, steps, K, L, L), or without the step axis if the gains never change.
        info: each entry of the steps' info, shape (B, steps, ...).
        weight: each UE's weight, shape (B, steps, U).
        parts: the game's parts.
        drawn: the gains before any controls are applied, in the same layout as `gains`.
    """

    gains: np.ndarray
    info: Info
    weight: np.ndarray
    parts: tuple[Part, ...]
    drawn: np.ndarray


# A callback may return additional metrics.
BatchCallback = Callable[[Batch], Metrics | None]


@dataclass
class Results(Measured):
    """One policy's episodes, and the time per drop of each batch of decisions.

    Attributes:
        seeds: the results of each training seed, if this object holds their means.
        gain_sums: `Checksums.gain_sums` for each batch.
    """

    decisions_s: list[float] = field(default_factory=list)
    seeds: list["Results"] = field(default_factory=list)
    gain_sums: list[np.ndarray] = field(default_factory=list)

    def samples(self, name: str) -> np.ndarray:
        """Return one value per episode. Weighted metrics are rescaled to the weighted mean and its error."""
        values = self.metrics[name]
        weights = self.weights.get(name)
        if weights is None or not weights.any():
            return values
        mean = np.average(values, weights=weights)
        return mean + weights * (values - mean) / weights.mean()

    def has(self, name: str) -> bool:
        """Whether the metric was measured. A mean over zero packets or zero UEs counts as not measured."""
        return name in self.metrics and bool(np.any(self.weights.get(name, 1)))

    def mean(self, name: str) -> float:
        """Return a metric's mean over all episodes, or over all their packets."""
        if kind_of(name) is Kind.GEOMETRIC:
            return geometric_mean(self.metrics[name])[0]
        mean = self.samples(name).mean()
        return float(mean.clip(0, 1) if kind_of(name) is Kind.SHARE else mean)

    def interval(self, name: str) -> Interval:
        """Return the 95% interval of a metric's mean, over the drops and any training seeds."""
        if kind_of(name) is Kind.GEOMETRIC:
            bounds = geometric_mean(self.metrics[name])[1]
        elif kind_of(name) is Kind.SHARE:
            bounds = share_interval(self.metrics[name], self.weights.get(name))
        else:
            bounds = mean_interval(self.samples(name))
        if not self.seeds:
            return bounds
        bounds = with_seeds(
            bounds, self.mean(name), [seed.mean(name) for seed in self.seeds if seed.has(name)]
        )
        return bounds and (
            (max(bounds[0], 0.0), min(bounds[1], 1.0)) if kind_of(name) is Kind.SHARE else bounds
        )

    def take(self, measured: Measured, episodes: slice, count: int) -> None:
        """Store the measurements of one batch, which is the slice `episodes` of all `count` episodes."""
        for kept, new in ((self.metrics, measured.metrics), (self.weights, measured.weights)):
            for name, values in new.items():
                if name not in kept:
                    kept[name] = np.empty(count)
                kept[name][episodes] = values
        self.has_qos |= measured.has_qos
        self.per_ue += measured.per_ue
        self.delays = measured.delays if self.delays is None else self.delays + measured.delays


def steps_of(policy: Policy, game: Game) -> Iterator[tuple[State, Info, float]]:
    """Run one episode. For each step, yield the state before it, its info and the decision time."""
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


def _run_batch(
    policy: Policy,
    game: Game,
    accumulator: Accumulator,
    checksums: Checksums | None,
    callbacks: Sequence[BatchCallback],
    on_step: Callable[[], None],
) -> tuple[Measured, list[float]]:
    """Run one batch of episodes. Return the metrics, and each decision's time per drop."""
    history: list[tuple[np.ndarray, Info, np.ndarray, np.ndarray]] = []
    solved = None
    decisions_s = []
    for before, info, elapsed_s in _scored_steps(policy, game):
        # A solver runs once per set of gains, so repeated actions do not count as decisions.
        if not isinstance(policy, GainsPolicy) or solved is not policy.solved_gains:
            decisions_s.append(elapsed_s / game.count)
            solved = getattr(policy, "solved_gains", None)
        if callbacks:
            history.append(
                (game.state.last_gains, info, before.constraints.weight, as_drawn(before.channel).gains)
            )
        accumulator.add(before, info)
        if checksums:
            checksums.add(before, info)
        on_step()
    measured = accumulator.result()
    if callbacks:
        all_gains, infos, weights, all_drawn = zip(*history, strict=True)
        drawn = np.stack(all_drawn, axis=1) if as_drawn(game.state.channel).varies else all_drawn[0]
        batch = Batch(
            np.stack(all_gains, axis=1) if game.controls else drawn,
            {name: np.stack([info[name] for info in infos], axis=1) for name in infos[0]},
            np.stack(weights, axis=1),
            game.parts,
            drawn,
        )
        for callback in callbacks:
            measured.metrics |= callback(batch) or {}
    return measured, decisions_s


def _batch_size(policy: Policy, scenario: Scenario, has_callbacks: bool) -> int:
    config = scenario.config
    sizes = Game(scenario)
    size = math.prod(config.gains_shape) * (1 + config.csi_delay_steps)
    size += config.num_ues * sum(sizes.sized(level).ue_size for level in ("local", *policy.levels))
    size += sum(part.kept_per_episode for part in sizes.parts)
    size += 0 if sizes.controls is None else math.prod(sizes.controls.shape) * sizes.network.links.size
    size *= max(1, scenario.rules.episode_length // 20) if has_callbacks else 1
    return max(1, _CHUNK_VALUES // size)


def _warm_up(policy: Policy, scenario: Scenario, drops: Drops) -> None:
    """Call a solver once, so that loading its code does not count as decision time."""
    is_huge = math.prod(policy.config.gains_shape) >= _CHUNK_VALUES  # loading time is negligible
    if isinstance(policy, GainsPolicy) and policy.warms_up and not is_huge:
        copy.copy(policy).solve(drops.start(scenario, 0, 1).state.channel.gains)


def _review(policy: Policy, config: CellConfig, log: AccessLog) -> None:
    """Update a policy's note and information level with what it accessed."""
    if not all(game.is_scored for game in log.games_read):
        raise InputError(
            "The policy reads the gains or the state of an environment that is not running the scored drops. "
            "Pass that environment too, as in d2d_gym.through(env, policy)."
        )
    scored = config.to_dict()
    for scenario in log.scenarios_asked:
        if others := [name for name, value in scenario.config.to_dict().items() if value != scored[name]]:
            policy.add_note(
                f"it calls a policy from make_policy whose environment has different values of "
                f"{', '.join(others)}; call make_policy with the scored environment instead"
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
    # A user's reward or observation may keep state, so every policy must start from the same snapshot.
    snapshot = Snapshot([scenario.rules]) if scenario.users_code else None
    with snapshot or nullcontext(), policy.eval_mode(), ExitStack() as stack:
        stack.callback(ACCESS_LOG.reset, ACCESS_LOG.set(log))
        stack.callback(policy.close)
        actor = recorded(policy, drops, on_steps) if policy.runs_loop else policy
        counts_steps = actor is policy
        if isinstance(actor, GainsFunction):
            actor = actor.in_batches(scenario)
        if scenario.rules.observation not in actor.levels:
            scenario = scenario.with_rules(observation="local")
        batch_size = _batch_size(actor, scenario, bool(watchers))
        _warm_up(actor, scenario, drops)
        if snapshot:
            snapshot.restore()
        batch = slice(0, 0)
        while batch.stop < drops.count:
            batch = slice(batch.stop, min(batch.stop + min(batch_size, actor.max_batch), drops.count))
            game = drops.start(scenario, batch.start, batch.stop)
            accumulator = Accumulator(game, policy.learner_ues, drops.regret)
            is_replay = isinstance(actor, Replay)
            checksums = Checksums(game, is_replay) if snapshot or is_replay else None
            on_step = partial(on_steps, game.count if counts_steps else 0)
            measured, decisions_s = _run_batch(actor, game, accumulator, checksums, watchers, on_step)
            if checksums and isinstance(actor, Replay):
                check_same_rewards(
                    actor.reward_input_sums[batch], checksums.reward_input_sums.swapaxes(0, 1), scenario
                )
            results.take(measured, batch, drops.count)
            results.decisions_s += decisions_s
            results.gain_sums += [checksums.gain_sums] if checksums else []
    if isinstance(actor, Replay | AskedAhead):
        results.decisions_s = actor.decisions_s
    with policy.eval_mode():
        _review(policy, scenario.config, log)
    return results


def validation_drops(count: int, number: int, dataset: GainDataset | None) -> Drops:
    """Return validation set `number`, which training and scoring never draw. A dataset's sets may overlap."""
    if dataset is None:
        return Drops(count, number, draws.VALIDATION, regret=False)
    episodes = dataset.validation
    chosen = (number * count + np.arange(min(count, len(episodes)))) % len(episodes)
    return Drops(len(chosen), number, draws.VALIDATION, episodes[chosen], regret=False)


def affordable(scenario: Scenario, gains: int, most: int) -> int:
    """Return how many episodes fit a budget of `gains`, up to `most`. Long episodes count per 20 steps."""
    return min(most, gains // math.prod(scenario.config.gains_shape)) // max(
        1, scenario.rules.episode_length // 20
    )


def usual_episodes(config: CellConfig, episodes: int = DEFAULT_EPISODES) -> int:
    """Return the standard number of episodes, or a tenth if `optimum` takes about a second per drop."""
    return max(2, episodes // 10) if math.prod(config.gains_shape) > 10_000 else episodes
