"""Play policies on common drops, in chunks, and keep each episode's metrics."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from time import perf_counter

import numpy as np

from d2d_gym.baselines.solvers.responses import responses, rule_in
from d2d_gym.game.game import Game
from d2d_gym.game.move import Info, Pay, ee_reward
from d2d_gym.game.rules import Rules
from d2d_gym.policies.policy import GainsPolicy, Policy
from d2d_gym.radio import draws
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.network import Network
from d2d_gym.radio.physics import qos_shortfall
from d2d_gym.scoring.trace import Trace
from d2d_gym.support.jit import kernel

_CHUNK_VALUES = 2**20
Metrics = dict[str, np.ndarray]


@dataclass(frozen=True)
class Drops:
    """Which episodes are played: the first `count` of a stream, or `recording` (count, steps, K, L, L)."""

    count: int
    seed: int
    stream: int = draws.SCORING
    recording: np.ndarray | None = None

    def start(self, config: CellConfig, rules: Rules, first: int, last: int) -> Game:
        game = Game(config, rules, last - first)
        keys = draws.stream_keys(self.seed, self.stream, first, last)
        game.start(keys, None if self.recording is None else self.recording[first:last])
        return game


@dataclass
class Played:
    """One policy's metrics, each of shape (episodes,), and the time per cell of each batch of decisions."""

    metrics: Metrics
    decisions_s: list[float] = field(default_factory=list)


@kernel
def _ee_rewards(network: Network, pay: Pay, rate: np.ndarray, ee: np.ndarray) -> np.ndarray:
    rewards = np.empty(ee.shape)
    for b in range(len(ee)):
        for u, ue in enumerate(network.ues):
            rewards[b, u] = ee_reward(pay, ee[b, u], qos_shortfall(rate[b, u], ue.min_rate))
    return rewards


def _step_metrics(game: Game, gains: np.ndarray, info: Info) -> Metrics:
    """Per-UE arrays (B, U) of one step, to be averaged over time."""
    network, best = game.network, responses(game.network, rule_in(game.actions), gains, info["powers"])
    could = _ee_rewards(network, game.pay, best.rate, best.ee)
    did = _ee_rewards(network, game.pay, info["rate"], info["ee"])
    regret = np.maximum(could - did, 0)
    kept = ("rewards", "ee", "rate", "qos_met", "interference_met")
    return {name: info[name].astype(float) for name in kept if name in info} | {"regret": regret}


def _episode_metrics(network: Network, means: Metrics, own: np.ndarray | None) -> Metrics:
    ee = means["ee"]
    squares = (ee**2).sum(axis=1) * ee.shape[1]
    metrics = {
        "sum_ee": ee.sum(axis=1),
        "reward": means["rewards"].mean(axis=1),
        "sum_rate": means["rate"].sum(axis=1),
        "fairness": np.divide(ee.sum(axis=1) ** 2, squares, out=np.ones(len(ee)), where=squares > 0),
        "exploitability": means["regret"].mean(axis=1),
    }
    for role, ues in network.roles.items():
        for name, source in (("ee", "ee"), ("qos", "qos_met"), ("exploitability", "regret")):
            metrics[f"{role}_{name}"] = means[source].take(ues, axis=1).mean(axis=1)
    if own is not None:
        for name, source in (("ee", "ee"), ("qos", "qos_met"), ("reward", "rewards")):
            metrics[f"own_{name}"] = means[source].take(own, axis=1).mean(axis=1)
    if "interference_met" in means:
        metrics["interference_met"] = means["interference_met"].mean(axis=1)
    return metrics


def steps_of(policy: Policy, game: Game, first_step: int = 0) -> Iterator[tuple[np.ndarray, Info, float]]:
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
        if step >= first_step:
            yield gains, info, elapsed_s


def _play_chunk(policy: Policy, game: Game, played: Played, trace: Trace | None, name: str) -> Metrics:
    length = game.rules.episode_length
    first_step = 0 if trace is not None and trace.wants(name) else length // 2
    totals: Metrics = {}
    powers_w, all_gains, solved = [], [], None
    for step, (gains, info, elapsed_s) in enumerate(steps_of(policy, game, first_step), first_step):
        # A solver answers once per set of gains; the repeats are not decisions.
        if not isinstance(policy, GainsPolicy) or solved is not policy.shown:
            played.decisions_s.append(elapsed_s / game.count)
            solved = getattr(policy, "shown", None)
        if trace is not None:
            powers_w.append(info["powers"])
            all_gains.append(gains)
        if step >= length // 2:
            totals = {
                key: totals.get(key, 0) + value for key, value in _step_metrics(game, gains, info).items()
            }
    if trace is not None and trace.wants(name):
        trace.add(
            name,
            np.stack(powers_w, axis=1),
            lambda: np.stack(all_gains, axis=1) if game.state.channel.moves else all_gains[0],
        )
    return _episode_metrics(
        game.network, {key: total / (length - length // 2) for key, total in totals.items()}, policy.own
    )


def play(
    policies: Mapping[str, Policy],
    config: CellConfig,
    rules: Rules,
    drops: Drops,
    trace: Trace | None = None,
    on_progress: Callable[[str, int], None] = lambda name, episodes: None,
) -> dict[str, Played]:
    """Every policy's metrics on the same drops: means over the second half of each episode."""
    results, sample = {}, drops.start(config, rules, 0, 1)
    for name, policy in policies.items():
        size = math.prod(config.gains_shape) * (1 + config.csi_delay_steps)
        size += config.num_ues * sum(sample.sized(level).row_size for level in ("local", *policy.levels))
        chunk = max(1, _CHUNK_VALUES // (size * (1 if trace is None else max(1, rules.episode_length // 20))))
        chunk = min(chunk, policy.max_cells)
        played = results[name] = Played({})
        if isinstance(policy, GainsPolicy):  # it may decide only once, and loading its code is no decision
            copy.copy(policy).solve(sample.state.channel.gains)
        for first in range(0, drops.count, chunk):
            last = min(first + chunk, drops.count)
            for key, values in _play_chunk(
                policy, drops.start(config, rules, first, last), played, trace, name
            ).items():
                if key not in played.metrics:
                    played.metrics[key] = np.empty(drops.count)
                played.metrics[key][first:last] = values
            on_progress(name, last - first)
        policy.review()
    return results
