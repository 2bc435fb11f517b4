"""`evaluate`: score policies against the equilibrium on common drops."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from d2d_gym.game.rules import Rules, changed_settings
from d2d_gym.policies.loading import load_policy
from d2d_gym.policies.policy import Policy
from d2d_gym.radio import draws
from d2d_gym.radio.arrays import check_gains, load_gains
from d2d_gym.radio.config import CellConfig
from d2d_gym.scoring.entries import Venue, named, venue_of
from d2d_gym.scoring.report import Report, summarise
from d2d_gym.scoring.rollout import DEFAULT_EPISODES, Drops, play
from d2d_gym.scoring.trace import tracing
from d2d_gym.support.errors import InputError, check_int
from d2d_gym.support.files import PathLike, check_output
from d2d_gym.support.progress import progress_bar

MAX_EPISODES = 10**6
# The key of the reference in a rollout. No typed name can collide with it.
_REFERENCE = "\0nash"


def _recording(gains: Any, replay: bool, config: CellConfig, rules: Rules) -> np.ndarray:
    """The caller's gains with shape (episodes, 1 or steps, K, L, L)."""
    from_file = isinstance(gains, str | os.PathLike)
    array = load_gains(gains, config) if from_file else check_gains(config, gains)
    what, lead, length = f"{gains}: gains" if from_file else "gains", array.shape[:-3], rules.episode_length
    if replay and len(lead) == 1:
        if lead[0] % length:
            raise InputError(
                f"{what} has {lead[0]} steps, not a whole number of episodes of {length}; trim it, or "
                f"set episode_length={lead[0]}."
            )
        return array.reshape(-1, length, *config.gains_shape)
    if len(lead) > 2 or (len(lead) == 2 and lead[1] != length):
        raise InputError(
            f"{what} has shape {array.shape}; before {config.gains_shape} it needs the axis (episodes,), or "
            f"(episodes, steps) with steps equal to episode_length, now {length}."
        )
    return array.reshape(*(*lead, 1, 1)[:2], *config.gains_shape)


def score(
    policies: Mapping[str, Policy],
    venue: Venue,
    drops: Drops,
    gains: str | None = None,
    trace: PathLike | None = None,
    progress: bool = False,
) -> Report:
    """Play loaded policies, and the reference beside them unless it is one. `gains` names a recording."""
    config, rules = venue.config, venue.rules
    nash = load_policy("nash", config, rules)
    reference = next((name for name, policy in policies.items() if type(policy) is type(nash)), _REFERENCE)
    players = {reference: nash, **policies}
    with (
        tracing(trace, list(policies), drops.count) as sink,
        progress_bar("scoring", drops.count * len(players), progress) as bar,
    ):
        played = play(
            players, config, rules, drops, sink, lambda name, done: bar.advance(done, name.lstrip("\0"))
        )
    for each in played.values():
        each.weigh_against(played[reference])
    scores = {name: summarise(config, players[name], played[name], played[reference]) for name in players}
    aim = "own_reward" if all(policy.own is not None for policy in policies.values()) else "sum_ee"
    ranking = sorted(policies, key=lambda name: (not scores[name]["qualified"], -scores[name][aim]))
    episodes = {name: played[name].metrics for name in ranking}
    setup = {
        "env": venue.scenario,
        "changed": list(changed_settings(venue.scenario, config, rules)),
        "config": config.to_dict(),
        "game": rules.to_dict(),
        "episodes": drops.count,
        "seed": drops.seed,
        "gains": gains,
    } | venue.seating()
    kept = {"nash": played[reference]} | {name: played[name] for name in ranking}
    return Report({name: scores[name] for name in ranking}, scores[reference], setup, episodes, kept)


def evaluate(
    policies: Any,
    env: Any = None,
    *,
    episodes: int | None = None,
    seed: int = 0,
    gains: np.ndarray | PathLike | None = None,
    replay: bool = False,
    trace: PathLike | None = None,
    progress: bool = False,
    **settings: Any,
) -> Report:
    """Score policies against the EE equilibrium, all on the same drops.

    Args:
        policies: one policy, a list, or a dict by name. A policy is a baseline's or trained agent's name, a
            run directory, an SB3 model or its zip, a function from a joint observation to a joint action,
            a result of `per_ue`, `per_agent` or `through`, or `module:attribute`.
        env: an id, or an environment whose cell, rules and opponents are used. A model with the spaces of its
            wrappers plays through them. By default the env of `through`, or else "D2DUnderlay-v0".
        episodes: 1,000 by default, or all of `gains`.
        seed: picks the drops, from a stream that no environment draws from.
        gains: an array or file to play on: one episode per drop, or (episodes, steps, K, L, L).
        replay: read the first axis of `gains` as consecutive steps.
        trace: an `.npz` file for all gains and powers.
        progress: show a progress bar.
        settings: `config`, `agent`, `opponents`, and any other keyword of `gym.make`.
    """
    sources = named(policies)
    venue = venue_of(env, sources.values(), settings)
    config, rules = venue.config, venue.rules
    if replay and gains is None:
        raise InputError("replay needs a recorded sequence; give gains too.")
    recording = None if gains is None else _recording(gains, replay, config, rules)
    most = MAX_EPISODES if recording is None else min(len(recording), MAX_EPISODES)
    if episodes is None:
        episodes = DEFAULT_EPISODES if recording is None else len(recording)
    drops = Drops(check_int("episodes", episodes, 1, most), draws.check_seed(seed), draws.SCORING, recording)
    loaded = {name: venue.load(source) for name, source in sources.items()}
    if not loaded:
        raise InputError("There is no policy to score; name at least one, such as 'dinkelbach'.")
    if trace is not None:
        check_output(trace)
    source = (
        None if gains is None else os.fspath(gains) if isinstance(gains, str | os.PathLike) else "an array"
    )
    return score(loaded, venue, drops, source, trace, progress)
