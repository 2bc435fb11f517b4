"""The plays of release 0.3.0 that are pinned in pins/, through its public names.

Running this file records the cases that have no pin yet. Never record a case again: a pin is what users got.
"""

from dataclasses import replace
from functools import partial

import gymnasium as gym
import numpy as np
import pinned
import pinned_later
from pinned import DEFAULT, FADING
from pinned_later import AD_HOC, CROWDED, DISCRETE, SOLO, TRAFFIC

import d2d_gym
from d2d_gym import from_gains, own_loop
from d2d_gym.agents import SharedPolicyVecEnv

MULTI_CELL, DOWNLINK, VEHICLES = IDS = "D2DUnderlayMultiCell-v0", "HexDownlink-v0", "D2DVehicles-v0"
_STEPS, _LENGTH = 7, 5


def _action(space, step, rows=()):
    shape = (*rows, *space.shape)
    if space.dtype.kind == "f":
        return pinned._action(shape, step)
    return (np.arange(np.prod(shape, dtype=int)).reshape(shape) * 5 + step) % 13  # the vehicles' choices


def _gymnasium(env, steps=_STEPS):
    results = [env.reset(seed=11)]
    for step in range(steps):
        results.append(env.step(_action(env.action_space, step)))
        if results[-1][3] is True:
            results.append(env.reset())
    return results


def joint(env_id, **settings):
    return _gymnasium(gym.make(env_id, episode_length=_LENGTH, **settings))


def batched(env_id, **settings):
    return _gymnasium(gym.make_vec(env_id, 2, episode_length=_LENGTH, **settings))


def solo(env_id):
    return joint(SOLO, scenario=env_id, agent="d2d_1")


def parallel(env_id):
    env = d2d_gym.parallel_env(scenario=env_id, episode_length=_LENGTH)
    results = [env.reset(seed=11)]
    for step in range(_LENGTH):
        rows = _action(env.action_space("d2d_0"), step, [len(env.agents)])
        results.append(env.step(dict(zip(env.agents, rows, strict=True))))
    return results


def aec(env_id):
    env, results = d2d_gym.aec_env(scenario=env_id, episode_length=2), []
    env.reset(seed=11)
    for turn, agent in enumerate(env.agent_iter()):
        results.append(env.last())
        env.step(None if results[-1][3] else _action(env.action_space(agent), turn))
    return results


def shared(env_id):
    env = SharedPolicyVecEnv(1, scenario=env_id, episode_length=_LENGTH)
    env.seed(11)
    results = [env.reset(), *(env.step(_action(env.action_space, t, [env.num_envs])) for t in range(_STEPS))]
    for info in results[_LENGTH][3]:
        del info["episode"]["t"]
    return results


def _on_a_road(rng, config):
    tx_m = np.c_[rng.uniform(-400, 400, config.num_d2d), np.full(config.num_d2d, 50)]
    return d2d_gym.Layout(tx_m, np.add(tx_m, (20, 0)), rng.uniform(-300, 300, (config.num_cellular, 2)))


def _drive(layout, rng, config):
    step_m = rng.uniform(0, 0.05, (config.num_d2d, 2))
    return replace(layout, d2d_tx_m=layout.d2d_tx_m + step_m, d2d_rx_m=layout.d2d_rx_m + step_m)


def _city_blocks(tx_m, rx_m):
    return 20 * np.log10(1 + abs(tx_m - rx_m).sum(axis=-1))


OWN_CELL = {"placement": _on_a_road, "mobility": _drive, "path_loss": _city_blocks}
OWN_CELL_RULES = ["dinkelbach", "fixed", "open-loop", "nash"]
# On the drops of seed 0, one solve of nash does not converge, and its last round depends on the processor.
# That leaves these values undefined, in the release too: the row of nash, and the five ratios to it.
_UNDEFINED = np.zeros((len(OWN_CELL_RULES), 30), bool)
_RATIOS_TO_NASH = [9, 10, 15, 16, 22]  # vs_nash, fair_vs_nash, both ends of vs_nash_ci, score_vs_nash
_UNDEFINED[OWN_CELL_RULES.index("nash")] = _UNDEFINED[:, _RATIOS_TO_NASH] = True
DEFINED = {"rules-own-cell": ~_UNDEFINED.ravel()}
KEYS = (
    *pinned_later.KEYS,
    *("score", "score_ci", "score_vs_nash", "missed", "missed_ci", "network_ee", "worst_rate", "worst_ee"),
    *("cellular_sum_rate", "own_score", "seed_scores", "peak"),
)


def scores(policies, *env, episodes=3, **settings):
    """The released keys of each policy, in the order given. `policies` may be a function that makes them."""
    named = dict(enumerate(policies() if callable(policies) else policies))
    report = d2d_gym.evaluate(named, *env, episodes=episodes, **settings)
    rows = [report.policies[str(name)] for name in named]
    return [[row[key] for key in KEYS if row.get(key) is not None] for row in rows]


def _inversion(gains, config):
    return np.minimum(1e-5 / gains.diagonal(axis1=1, axis2=2), 0.05)


def users_policies(env_id):
    single, batch = gym.make(env_id), gym.make_vec(env_id, 2)

    def play(env):
        observation, is_over = env.reset()[0], False
        while not is_over:
            observation, _, _, truncated, _ = env.step(np.tanh(observation[..., 3:21] / 3))
            is_over = np.any(truncated)

    loops = [own_loop(env, partial(play, env)) for env in (single, batch)]
    return [*loops, from_gains(_inversion), ["dinkelbach", "se", "max-power"]]


def per_ue_results(env_id):
    found = d2d_gym.evaluate("dinkelbach", env_id, episodes=2).per_ue("dinkelbach")
    return vars(found) | {"sinr_db": found.sinr_db.clip(-300)}


PRICES, SCHEDULERS = ("price-local", "price-neighbours"), ("flashlinq", "itlinq", "fplinq")
CASES = {
    "joint-own-cell": partial(joint, DEFAULT, **OWN_CELL),
    "batched-own-cell": partial(batched, DEFAULT, **OWN_CELL),
    "rules-own-cell": partial(scores, OWN_CELL_RULES, **OWN_CELL),
    "rules-own-cell-converged": partial(scores, OWN_CELL_RULES, seed=1, **OWN_CELL),
    "whole-episode-D2DVehicles-v0": lambda: [step[1:] for step in _gymnasium(gym.make(VEHICLES), 100)],
    "own-metric": partial(scores, ["se"], FADING, metrics={"peak": lambda episode: episode.ee.max()}),
    "schedulers-D2DAdHoc-v0": partial(scores, SCHEDULERS, AD_HOC),
    "schedulers-HexDownlink-v0": partial(scores, [*SCHEDULERS, "best-user"], DOWNLINK, episodes=2),
    "rules-D2DVehicles-v0": partial(scores, ["opportunistic", "sticky", "lookahead", "random"], VEHICLES),
    "rules-D2DUnderlayMultiCell-v0": partial(scores, pinned_later.TUNED, MULTI_CELL),
    "central-D2DUnderlay-v0": partial(scores, ["greedy"]),
    "central-D2DUnderlayDiscrete-v0": partial(scores, ["greedy", "matching"], DISCRETE),
}
for env_id in IDS:
    for view in (joint, batched, solo, parallel, aec, shared):
        CASES[f"{view.__name__}-{env_id}"] = partial(view, env_id)
    CASES[f"joint-{env_id}-neighbours-harm"] = partial(joint, env_id, observation="neighbours", reward="harm")
for env_id in (*pinned.IDS, *pinned_later.IDS, *IDS):
    CASES[f"prices-{env_id}"] = partial(scores, PRICES, env_id, episodes=2)
for env_id in (DEFAULT, CROWDED, AD_HOC):
    for objective in ("fair", "sum_rate"):
        CASES[f"prices-{env_id}-{objective}"] = partial(scores, PRICES, env_id, objective=objective)
for env_id in (DEFAULT, FADING, TRAFFIC):
    CASES[f"users-{env_id}"] = partial(scores, partial(users_policies, env_id), env_id, episodes=4)
    CASES[f"per-ue-{env_id}"] = partial(per_ue_results, env_id)

if __name__ == "__main__":
    pinned.record(CASES)
