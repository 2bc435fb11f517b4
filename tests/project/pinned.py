"""The plays whose results are pinned in pins/, through names that the first release already had.

Running this file records the cases that have no pin yet. Never record a case again: a pin is what users got.
"""

from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np

import d2d_gym
from d2d_gym import baselines
from d2d_gym.agents import SharedPolicyVecEnv

PINS = Path(__file__).parent / "pins"
DEFAULT, DENSE, FADING, URBAN = IDS = (
    "D2DUnderlay-v0",
    "D2DUnderlayDense-v0",
    "D2DUnderlayFading-v0",
    "D2DUrban-v0",
)
ODD_CELLS = {
    "walking": {"speed_m_s": 8, "step_duration_s": 1, "cell_radius_m": 40, "shadowing_db": 5},
    "late-noisy": {"doppler_hz": 20, "csi_delay_steps": 2, "csi_error_db": 2},
    "noisy": {"csi_error_db": 3},
    "rician": {"fading": "rician", "rician_k_db": 6},
    "rician-moving": {"fading": "rician", "rician_k_db": 0, "fading_correlation": -0.3},
    "one-by-one": {"num_d2d": 1, "num_cellular": 1},
    "wide": {"num_d2d": 9, "num_cellular": 2, "fading": "none", "path_loss_exponent": 3.2},
    "uneven": {"max_power_d2d_w": [1e-3, 0.1, 0.2, 1, 3], "max_interference_w": [1e-9, 1e-7, 1]},
    "macro": {"path_loss": "3gpp-uma", "carrier_ghz": 3.5, "shadowing_db": 2, "noise_power_w": 1e-14},
    "own-loss": {"bs_path_loss": lambda distance_m: 20 * np.log10(distance_m) + 3, "speed_m_s": 2},
}
AGENTS = ("ppo-selfish", "ppo-fading", "ppo-cooperative", "gnn-sum", "gnn-fair")
RULES = ("random", "max-power", "fixed", "dinkelbach", "se", "open-loop", "nash", "wmmse")
_STEPS, _LENGTH = 7, 4


def _action(shape, step):
    """Quiet and loud powers, silence, and values out of range."""
    return (1.2 * np.sin(np.arange(np.prod(shape)) * 1.7 + step) - 0.1).reshape(shape).astype(np.float32)


def _of_a_move(info):
    """The first release gave no info before an episode's first move. Zeros stand there now."""
    return info if flattened([value for key, value in info.items() if key[0] != "_"]).any() else {}


def _single(env, choose=None):
    results = [env.reset(seed=11)[0]]
    for step in range(_STEPS):
        *outcome, info = env.step(choose(step) if choose else _action(env.action_space.shape, step))
        results.append((*outcome, _of_a_move(info)))
        results.append(env.unwrapped.state()[-9:])
        if results[-2][3] is True:
            results.append(env.reset()[0])
    return results


def joint(env_id, **settings):
    return _single(gym.make(env_id, episode_length=_LENGTH, **settings))


def batched(env_id, **settings):
    return _single(gym.make_vec(env_id, 2, episode_length=_LENGTH, **settings))


def solo(env_id, **settings):
    return joint("D2DUnderlaySolo-v0", scenario=env_id, agent="cellular_0", **settings)


def discrete(env_id):
    env = d2d_gym.DiscreteActions(gym.make(env_id, episode_length=_LENGTH), num_levels=4, range_db=30)
    return _single(env, lambda step: (np.arange(8) * 5 + step) % 13)


def parallel(env_id, **settings):
    env, results = d2d_gym.parallel_env(scenario=env_id, episode_length=_LENGTH, **settings), []
    for step in range(_STEPS):
        if step % _LENGTH == 0:
            results.append(env.reset(seed=None if step else 11)[0])
        rows = _action((len(env.agents), *env.action_space("d2d_0").shape), step)
        results.append(env.step(dict(zip(env.agents, rows, strict=True))))
    return results


def aec(env_id, **settings):
    env, results = d2d_gym.aec_env(scenario=env_id, episode_length=2, **settings), []
    env.reset(seed=11)
    for turn, agent in enumerate(env.agent_iter()):
        *outcome, info = env.last()
        results.append((*outcome, _of_a_move(info)))
        env.step(None if results[-1][3] else _action(env.action_space(agent).shape, turn))
    return results


def shared(env_id, **settings):
    env = SharedPolicyVecEnv(2, scenario=env_id, episode_length=_LENGTH, **settings)
    env.seed(11)
    results = [env.reset(), *(env.step(_action((env.num_envs, 3), step)) for step in range(_STEPS))]
    for info in results[_LENGTH][3]:
        del info["episode"]["t"]
    return results


def scores(names, env_id, episodes, **settings):
    report = d2d_gym.evaluate(list(names), env_id, episodes=episodes, **settings)
    kept = ("sum_ee", "d2d_ee", "cellular_ee", "d2d_qos", "cellular_qos", "reward", "sum_rate", "fairness")
    return [[report.policies[name][key] for key in (*kept, "exploitability", "vs_nash")] for name in names]


def solvers(**settings):
    config = d2d_gym.CellConfig(**settings)
    gains, powers = d2d_gym.sample_gains(config, 6, 3), np.full(config.powers_shape, 2e-3)
    results = [vars(d2d_gym.measure(config, gains, powers))]
    for objective in ("ee", "se"):
        results.append(baselines.best_response(config, gains, powers, objective))
        results.append(vars(baselines.run_algorithm1(config, gains, powers, objective)))
        for options in ({}, {"method": "algorithm1"}, {"updates": "simultaneous"}):
            results.append(baselines.solve_nash(config, gains, objective, **options).powers)
    return results


def optima(**settings):
    config = d2d_gym.CellConfig(**settings)
    gains = d2d_gym.sample_gains(config, 4, 3)
    found = (baselines.solve_optimum(config, gains, aim, True) for aim in ("sum_ee", "fair", "global_ee"))
    return [[best.value, best.feasible, best.certified] for best in found]


CASES = {
    "discrete": partial(discrete, DEFAULT),
    "joint-dense": partial(joint, DENSE),
    "agents": partial(scores, AGENTS, DEFAULT, 1000),
    "agents-fading": partial(scores, AGENTS, FADING, 50),
    "solvers": solvers,
    "solvers-uneven": partial(solvers, min_rate_d2d=[0, 9, 20, 1, 1], **ODD_CELLS["uneven"]),
    "optima": partial(optima, num_d2d=2, num_cellular=1, max_interference_w=1e-7),
    "optimum": partial(scores, ("optimum", "optimum-fair"), DEFAULT, 10),
}
for env_id in IDS:
    CASES[f"scores-{env_id}"] = partial(scores, RULES, env_id, 3 if env_id == DENSE else 20)
for env_id in (DEFAULT, FADING, URBAN):
    for view in (joint, batched, solo, parallel, aec, shared):
        CASES[f"{view.__name__}-{env_id}"] = partial(view, env_id)
    for level, reward in (("neighbours", "harm"), ("global", "team"), ("local", "se")):
        for view in (joint, parallel) if env_id == DEFAULT else (joint,):
            name = f"{view.__name__}-{env_id}-{level}-{reward}"
            CASES[name] = partial(view, env_id, observation=level, reward=reward)
for name, cell in ODD_CELLS.items():
    CASES[f"joint-{name}"] = partial(joint, DEFAULT, observation="neighbours", reward="harm", **cell)
CASES["shared-uneven"] = partial(shared, DEFAULT, reward=lambda step: step.rate, **ODD_CELLS["uneven"])


def flattened(value):
    """Every number in a nest of results, with the keys of each dict in alphabetical order."""
    if isinstance(value, dict):
        value = [value[key] for key in sorted(value)]
    if isinstance(value, list | tuple):
        return np.concatenate([np.empty(0), *map(flattened, value)])
    return np.ravel(value).astype(float)


def record(cases):
    for name, play in cases.items():
        if not (PINS / f"{name}.npz").exists():
            np.savez_compressed(PINS / f"{name}.npz", values=flattened(play()).astype(np.float32))


if __name__ == "__main__":
    record(CASES)
