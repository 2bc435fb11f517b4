"""The plays of release 0.2.0 that are pinned in pins/, through its public names.

Running this file records the cases that have no pin yet. Never record a case again: a pin is what users got.
"""

from functools import partial

import gymnasium as gym
import numpy as np
import pinned
import supersuit
from pinned import DEFAULT, FADING
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack

import d2d_gym
from d2d_gym import per_agent, per_ue, through
from d2d_gym.agents import SharedPolicyVecEnv

URBAN, CROWDED, DISCRETE, TRAFFIC, AD_HOC = IDS = (
    "D2DUrban-v1",
    "D2DUnderlayCrowded-v0",
    "D2DUnderlayDiscrete-v0",
    "D2DUnderlayTraffic-v0",
    "D2DAdHoc-v0",
)
SOLO = "D2DUnderlaySolo-v0"
_STEPS, _LENGTH = 15, 12  # long enough for a packet to be dropped


def _action(space, step, rows=()):
    shape = (*rows, *space.shape)
    if space.dtype.kind == "f":
        return pinned._action(shape, step)
    return (np.arange(np.prod(shape, dtype=int)).reshape(shape) * 5 + step) % 37  # the Discrete id's choices


def _thinned(results):
    """Every seventh number, and the sum of all, so that a large cell makes a small pin."""
    values = pinned.flattened(results)
    return [values[::7], abs(values).sum()]


def _gymnasium(env):
    results = [env.reset(seed=11)]
    for step in range(_STEPS):
        results.append(env.step(_action(env.action_space, step)))
        if results[-1][3] is True:
            results.append(env.reset())
    return _thinned(results)


def joint(env_id, **settings):
    return _gymnasium(gym.make(env_id, episode_length=_LENGTH, **settings))


def batched(env_id):
    return _gymnasium(gym.make_vec(env_id, 2, episode_length=_LENGTH))


def solo(env_id):
    return joint(SOLO, scenario=env_id, agent="d2d_1")


def parallel(env_id):
    env = d2d_gym.parallel_env(scenario=env_id, episode_length=_LENGTH)
    results = [env.reset(seed=11)]
    for step in range(_LENGTH):
        rows = _action(env.action_space("d2d_0"), step, [len(env.agents)])
        results.append(env.step(dict(zip(env.agents, rows, strict=True))))
    return _thinned(results)


def aec(env_id):
    env, results = d2d_gym.aec_env(scenario=env_id, episode_length=2), []
    env.reset(seed=11)
    for turn, agent in enumerate(env.agent_iter()):
        results.append(env.last())
        env.step(None if results[-1][3] else _action(env.action_space(agent), turn))
    return _thinned(results)


def shared(env_id):
    env = SharedPolicyVecEnv(2, scenario=env_id, episode_length=_LENGTH)
    env.seed(11)
    results = [env.reset(), *(env.step(_action(env.action_space, t, [env.num_envs])) for t in range(_STEPS))]
    for info in results[_LENGTH][3]:
        del info["episode"]["t"]
    return _thinned(results)


KEYS = (
    *("sum_ee", "d2d_ee", "cellular_ee", "d2d_qos", "cellular_qos", "reward", "sum_rate", "fairness"),
    *("exploitability", "vs_nash", "fair_vs_nash", "worse_off", "qualified", "own_ee", "own_qos"),
    *("own_reward", "on_time", "delay_mean_s", "delay_p95_s", "sum_ee_ci", "vs_nash_ci", "d2d_qos_ci"),
)


def scores(policies, *env, episodes=5, **settings):
    """The released keys of each policy, in the order given. `policies` may be a function that makes them."""
    named = dict(enumerate(policies() if callable(policies) else policies))
    found = d2d_gym.evaluate(named, *env, episodes=episodes, **settings).policies
    return [
        [found[str(name)][key] for key in KEYS if found[str(name)].get(key) is not None] for name in named
    ]


def _rule(row):
    return np.tanh(row[..., 9:12] - row[..., 6:9]) / 2


def _of_frames(frames):
    return _rule(frames[0] + frames[1] / 2)


def _stacked(env_id, **settings):
    return gym.wrappers.FrameStackObservation(gym.make(env_id, **settings), 2)


def behind_wrappers(env_id):
    def central(seen):
        return np.tanh(seen[..., -30:-12] - seen[..., 3:21]) / 3

    def by_agent(seen):
        return {agent: _rule(row) for agent, row in seen.items()}

    cell = {"scenario": env_id}
    batch = gym.wrappers.vector.RescaleAction(gym.make_vec(env_id, 3), np.float32(-2), np.float32(2))
    return [
        through(_stacked(env_id), lambda frames: central(frames.mean(axis=0))),
        through(batch, central),
        through(VecFrameStack(DummyVecEnv([lambda: gym.make(env_id)] * 2), 2), central),
        through(VecFrameStack(SharedPolicyVecEnv(2, **cell), 2), per_ue(_rule)),
        through(supersuit.frame_stack_v1(d2d_gym.parallel_env(**cell), 2), per_agent(by_agent)),
        through(d2d_gym.aec_env(**cell), _rule),
    ]


def teams():
    solo = through(_stacked(SOLO), _of_frames)
    agents = supersuit.frame_stack_v1(d2d_gym.parallel_env(), 2)
    return [
        per_agent({"d2d": "ppo-cooperative", "d2d_0": "random", "cellular": "dinkelbach"}),
        per_agent({"d2d": _rule, "d2d_2": per_ue(lambda rows: -_rule(rows)), "cellular": "nash"}),
        per_agent({"d2d": solo, "cellular": "se"}),
        per_agent({"d2d": solo, "cellular": through(agents, per_ue(_rule))}),
        through(agents, per_agent({"d2d": _rule, "d2d_3": "polite", "cellular": "dinkelbach"})),
    ]


def among_opponents():
    wrapped = _stacked(SOLO, agent="cellular_1", opponents="se")
    some = d2d_gym.parallel_env(opponents={"cellular": "polite"})
    return [
        scores([through(wrapped, _of_frames), "nash"]),
        scores([per_ue(_rule), "pricing", through(some, per_ue(_rule))], some),
        scores([_rule, "dinkelbach"], SOLO, agent="d2d_2", opponents="random"),
    ]


TUNED = ("dinkelbach-margin", "polite", "pricing", "fixed", "open-loop")
CASES = {
    "teams": partial(scores, teams),
    "opponents": among_opponents,
    "tuned-own-cell": partial(scores, TUNED[:3], num_d2d=2, num_cellular=2),
    "lookahead": partial(scores, ["lookahead"], TRAFFIC),
    "optimum-discrete": partial(scores, ["optimum", "nash"], DISCRETE, episodes=3),
}
for env_id in IDS:
    for view in (joint, batched, solo, parallel, aec, shared):
        CASES[f"{view.__name__}-{env_id}"] = partial(view, env_id)
    CASES[f"joint-{env_id}-neighbours-harm"] = partial(joint, env_id, observation="neighbours", reward="harm")
for env_id in (DEFAULT, FADING, *IDS):
    CASES[f"tuned-{env_id}"] = partial(scores, TUNED, env_id, episodes=3)
for env_id in (DEFAULT, FADING, TRAFFIC):
    CASES[f"through-{env_id}"] = partial(scores, partial(behind_wrappers, env_id))

if __name__ == "__main__":
    pinned.record(CASES)
