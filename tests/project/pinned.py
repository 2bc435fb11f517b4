"""The plays whose results the releases gave, as they are pinned in pins/.

Running this file records the cases that have no pin yet. Never record a case again: a pin is what users got.
Each release recorded its pins in its own way, so some plays have several forms. Where a default
has changed, the pin was recorded from 0.4.0 with the settings that now are the default.
"""

from dataclasses import replace
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np

import d2d_gym
from d2d_gym import baselines, from_gains, own_loop, per_agent, per_ue, through

PINS = Path(__file__).parent / "pins"
NEIGHBOURS_PPO = PINS.with_name("release-0.4.0") / "agents/ppo-cooperative.npz"
DEFAULT, DENSE, FADING = "D2DUnderlay-v0", "D2DUnderlayDense-v0", "D2DUnderlayFading-v0"
URBAN, CROWDED, DISCRETE = "D2DUrban-v1", "D2DUnderlayCrowded-v0", "D2DUnderlayDiscrete-v0"
TRAFFIC, AD_HOC, SOLO = "D2DUnderlayTraffic-v1", "D2DAdHoc-v1", "D2DUnderlaySolo-v0"
MULTI_CELL, DOWNLINK, VEHICLES = "D2DUnderlayMultiCell-v0", "HexDownlink-v0", "D2DVehicles-v1"
ODD_CELLS = {
    "jakes-walking": {"speed_m_s": 8, "step_duration_s": 1, "cell_radius_m": 40, "shadowing_db": 5},
    "jakes-late-noisy": {"doppler_hz": 20, "csi_delay_steps": 2, "csi_error_db": 2},
    "heard-noisy": {"csi_error_db": 3},
    "rician": {"fading": "rician", "rician_k_db": 6},
    "heard-rician-moving": {"fading": "rician", "rician_k_db": 0, "fading_correlation": -0.3},
    "one-by-one": {"num_d2d": 1, "num_cellular": 1},
    "wide": {"num_d2d": 9, "num_cellular": 2, "fading": "none", "path_loss_exponent": 3.2},
    "uneven-limits": {"max_power_d2d_w": [1e-3, 0.1, 0.2, 1, 3]},
    "macro": {"path_loss": "3gpp-uma", "carrier_ghz": 3.5, "shadowing_db": 2, "noise_power_w": 1e-14},
    "jakes-own-loss": {"bs_path_loss": lambda distance_m: 20 * np.log10(distance_m) + 3, "speed_m_s": 2},
}


def _on_a_road(rng, config):
    tx_m = np.c_[rng.uniform(-400, 400, config.num_d2d), np.full(config.num_d2d, 50)]
    return d2d_gym.Layout(tx_m, np.add(tx_m, (20, 0)), rng.uniform(-300, 300, (config.num_cellular, 2)))


def _drive(layout, rng, config):
    step_m = rng.uniform(0, 0.05, (config.num_d2d, 2))
    return replace(layout, d2d_tx_m=layout.d2d_tx_m + step_m, d2d_rx_m=layout.d2d_rx_m + step_m)


def _city_blocks(tx_m, rx_m):
    return 20 * np.log10(1 + abs(tx_m - rx_m).sum(axis=-1))


OWN_CELL = {"placement": _on_a_road, "mobility": _drive, "path_loss": _city_blocks, "fading_correlation": 0.9}


def flattened(value):
    """Every number in a nest of results, with the keys of each dict in alphabetical order."""
    if isinstance(value, dict):
        value = [value[key] for key in sorted(value)]
    if isinstance(value, list | tuple):
        return np.concatenate([np.empty(0), *map(flattened, value)])
    return np.ravel(value).astype(float)


def _action(space, step, choices):
    """Quiet and loud powers, silence, and values out of range. Or discrete actions below `choices`."""
    numbers = np.arange(np.prod(space.shape, dtype=int)).reshape(space.shape)
    if space.dtype.kind == "f":
        return (1.2 * np.sin(numbers * 1.7 + step) - 0.1).astype(np.float32)
    return (numbers * 5 + step) % choices


def trajectory(env_id, length=5, steps=7, choices=13, **settings):
    env = gym.make(env_id, episode_length=length, **settings)
    results = [env.reset(seed=11)]
    for step in range(steps):
        observation, reward, _, truncated, info = env.step(_action(env.action_space, step, choices))
        results.append((observation, reward, False, truncated, info))  # no pinned release ever terminated
        if truncated:
            results.append(env.reset())
    return results


def thinned_trajectory(env_id, **settings):
    """Every seventh number, and the sum of all. An episode is long enough for a packet to be dropped."""
    values = flattened(trajectory(env_id, 12, 15, 37, **settings))
    return [values[::7], abs(values).sum()]


def trajectory_with_state(env_id, **settings):
    env = gym.make(env_id, episode_length=4, **settings)
    results = [env.reset(seed=11)[0]]
    for step in range(7):
        results += [env.step(_action(env.action_space, step, None)), env.unwrapped.state()[-9:]]
        if results[-2][3]:
            results.append(env.reset()[0])
    return results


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
    found = (baselines.solve_optimum(config, gains, aim, True) for aim in ("sum_ee", "fair", "network_ee"))
    return [[best.value, best.feasible, best.certified] for best in found]


FIRST_KEYS = (
    *("sum_ee", "d2d_ee", "cellular_ee", "d2d_qos", "cellular_qos", "reward", "sum_rate", "fairness"),
    *("exploitability", "vs_nash"),
)
SECOND_KEYS = (
    *(*FIRST_KEYS, "fair_vs_nash", "worse_off", "qualified", "own_ee", "own_qos", "own_reward", "on_time"),
    *("delay_mean_s", "delay_p95_s", "sum_ee_ci", "vs_nash_ci", "d2d_qos_ci"),
)
KEYS = (
    *(*SECOND_KEYS, "score", "score_ci", "score_vs_nash", "missed", "missed_ci", "network_ee", "worst_rate"),
    *("worst_ee", "cellular_sum_rate", "own_score", "seed_scores", "peak"),
)
# Without traffic, the pinned releases measured these over the second half of an episode.
HALF_KEYS = set(SECOND_KEYS) - {"on_time", "delay_mean_s", "delay_p95_s"}


def _second_half(values):
    return values[len(values) // 2 :].sum(axis=1).mean()


HALVES = {"sum_ee": lambda own: _second_half(own.ee), "sum_rate": lambda own: _second_half(own.rate)}


def _as_released(row, key, setup):
    """Return a key as it was defined, or NaN if no metric gives that."""
    is_rate_game = setup["game"]["objective"] == "sum_rate"
    if key in HALF_KEYS and setup["game"]["traffic"] == "full-buffer":
        return row.get(f"half_{key}", np.nan * np.array(row[key], float))
    return np.nan if is_rate_game and key == "score_vs_nash" else row[key]


def scores(policies, *env, episodes=3, keys=KEYS, **settings):
    """These keys of each policy, in the order given. `policies` may be a function that makes them."""
    named = dict(enumerate(policies() if callable(policies) else policies))
    metrics = settings.pop("metrics", {}) | {f"half_{key}": metric for key, metric in HALVES.items()}
    report = d2d_gym.evaluate(named, *env, episodes=episodes, metrics=metrics, **settings)
    rows = [report.policies[str(name)] for name in named]
    return [
        [_as_released(row, key, report.setup) for key in keys if row.get(key) is not None] for row in rows
    ]


first_scores = partial(scores, keys=FIRST_KEYS)
second_scores = partial(scores, keys=SECOND_KEYS, episodes=5)


def _rule(row):
    return np.tanh(row[..., 9:12] - row[..., 6:9]) / 2


def _of_frames(frames):
    return _rule(frames[0] + frames[1] / 2)


def _stacked(env_id, **settings):
    return gym.wrappers.FrameStackObservation(gym.make(env_id, **settings), 2)


def behind_wrappers(env_id):
    import supersuit
    from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack

    from d2d_gym.agents import SharedPolicyVecEnv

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
        # With late knowledge, the releases showed a UE the earlier moves of its round on the late gains.
        *[through(d2d_gym.aec_env(**cell), _rule)] * (env_id != FADING),
    ]


def teams():
    import supersuit

    solo = through(_stacked(SOLO), _of_frames)
    agents = supersuit.frame_stack_v1(d2d_gym.parallel_env(), 2)
    return [
        per_agent({"d2d": NEIGHBOURS_PPO, "d2d_0": "random", "cellular": "dinkelbach"}),
        per_agent({"d2d": _rule, "d2d_2": per_ue(lambda rows: -_rule(rows)), "cellular": "nash"}),
        per_agent({"d2d": solo, "cellular": "se"}),
        per_agent({"d2d": solo, "cellular": through(agents, per_ue(_rule))}),
    ]


def among_opponents():
    wrapped = _stacked(SOLO, agent="cellular_1", opponents="se")
    return second_scores([through(wrapped, _of_frames), "nash"])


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


TRAJECTORIES = {
    "joint-dense": partial(trajectory_with_state, DENSE),
    "joint-own-cell-heard": partial(trajectory, DEFAULT, **OWN_CELL),
    "joint-D2DAdHoc-v0": partial(thinned_trajectory, AD_HOC, objective="sum_ee"),
    "joint-D2DNewRadio-v0": partial(trajectory, "D2DNewRadio-v0"),
    "whole-episode-D2DVehicles-v1": lambda: [step[1:] for step in trajectory(VEHICLES, 100, 100)],
}
for play, ids in {
    trajectory_with_state: (DEFAULT, FADING),
    thinned_trajectory: (URBAN, CROWDED, DISCRETE, TRAFFIC, SOLO),
    trajectory: (MULTI_CELL, DOWNLINK, VEHICLES, "D2DUnderlayHarvest-v0", "D2DLongRun-v0", "GaussianIC-v0"),
}.items():
    TRAJECTORIES |= {f"joint-{env_id}": partial(play, env_id) for env_id in ids}
for level, reward in (("neighbours", "harm"), ("global", "team"), ("local", "se")):
    play = partial(trajectory_with_state, DEFAULT, observation=level, reward=reward)
    TRAJECTORIES[f"joint-{DEFAULT}-{level}-{reward}"] = play
for name, cell in ODD_CELLS.items():
    play = partial(trajectory_with_state, DEFAULT, observation="neighbours", reward="harm", **cell)
    TRAJECTORIES[f"joint-{name}"] = play
# These are quick even without the compiler.
SMALL_TRAJECTORIES = [name for name in TRAJECTORIES if DEFAULT in name or name[6:] in (FADING, *ODD_CELLS)]

RULES = ("random", "max-power", "fixed", "dinkelbach", "se", "open-loop", "nash", "wmmse")
PRICES, SCHEDULERS = ("price-local", "price-neighbours"), ("flashlinq", "itlinq", "fplinq")
LEVELS = ("fixed", "open-loop")
OWN_CELL_RULES = ("dinkelbach", *LEVELS, "nash")
CASES = TRAJECTORIES | {
    "solvers": solvers,
    "solvers-uneven-limits": partial(solvers, min_rate_d2d=[0, 9, 20, 1, 1], **ODD_CELLS["uneven-limits"]),
    "optima": partial(optima, num_d2d=2, num_cellular=1, max_interference_w=1e-7),
    "optimum": partial(first_scores, ("optimum", "optimum-fair"), DEFAULT, episodes=10),
    "optimum-discrete": partial(second_scores, ["optimum", "nash"], DISCRETE, episodes=3),
    "teams": partial(second_scores, teams),
    "opponents": among_opponents,
    "rules-own-cell-heard": partial(scores, OWN_CELL_RULES, seed=1, **OWN_CELL),
    "own-metric": partial(scores, ["se"], FADING, metrics={"peak": lambda episode: episode.ee.max()}),
    "schedulers-D2DAdHoc-v0": partial(scores, SCHEDULERS, AD_HOC, objective="sum_ee"),
    "schedulers-HexDownlink-v0": partial(scores, [*SCHEDULERS, "best-user"], DOWNLINK, episodes=2),
    "rules-D2DVehicles-v1": partial(
        scores, ["sticky"], VEHICLES, keys=("score", "missed", "cellular_sum_rate")
    ),
    "rules-D2DUnderlayMultiCell-v0": partial(scores, LEVELS, MULTI_CELL),
    "central-D2DUnderlay-v0": partial(scores, ["greedy"]),
    "central-D2DUnderlayDiscrete-v0": partial(scores, ["greedy", "matching"], DISCRETE),
}
for env_id in (DEFAULT, DENSE, FADING):
    CASES[f"scores-{env_id}"] = partial(first_scores, RULES, env_id, episodes=3 if env_id == DENSE else 20)
for env_id in (DEFAULT, FADING, URBAN, CROWDED, DISCRETE):
    CASES[f"tuned-{env_id}"] = partial(second_scores, LEVELS, env_id, episodes=3)
CASES["tuned-D2DUnderlayTraffic-v0"] = partial(second_scores, LEVELS, TRAFFIC, episodes=3)
CASES["tuned-D2DAdHoc-v0"] = partial(second_scores, LEVELS, AD_HOC, episodes=3, objective="sum_ee")
CASES["prices-D2DAdHoc-v0"] = partial(scores, PRICES, AD_HOC, episodes=2, objective="sum_ee")
for env_id in (DEFAULT, DENSE, FADING, URBAN, CROWDED, DISCRETE, MULTI_CELL, DOWNLINK):
    CASES[f"prices-{env_id}"] = partial(scores, PRICES, env_id, episodes=2)
for name, env_id in ((DEFAULT, DEFAULT), (CROWDED, CROWDED), ("D2DAdHoc-v0", AD_HOC)):
    for objective in ("fair", "sum_rate"):
        CASES[f"prices-{name}-{objective}"] = partial(scores, PRICES, env_id, objective=objective)
for env_id in (DEFAULT, FADING, TRAFFIC):
    CASES[f"users-{env_id}"] = partial(scores, partial(users_policies, env_id), env_id, episodes=4)
    CASES[f"per-ue-{env_id}"] = partial(per_ue_results, env_id)
    CASES[f"through-{env_id}"] = partial(second_scores, partial(behind_wrappers, env_id))
# Some pins also hold the rows of rules that have been deleted, after or before those that are played.
_AT_THE_START = ["teams", "opponents", f"through-{FADING}"]
_AT_THE_END = [f"rules-{MULTI_CELL}", *(name for name in CASES if name.startswith("tuned-"))]


def check(name):
    found = flattened(CASES[name]())
    with np.load(PINS / f"{name}.npz") as pin:
        expected = pin["values"]
    if name in _AT_THE_START + _AT_THE_END:
        expected = expected[: len(found)] if name in _AT_THE_START else expected[-len(found) :]
    holds = ~np.isnan(found)
    assert len(found) == len(expected) and holds.any()
    found, expected = found[holds], expected[holds]
    # The optimum's search magnifies the last bit of a gain, and that depends on the processor.
    np.testing.assert_allclose(found, expected, 1e-3 if name == "optimum" else 1e-6, atol=1e-9)


if __name__ == "__main__":
    for name, play in CASES.items():
        if not (PINS / f"{name}.npz").exists():
            np.savez_compressed(PINS / f"{name}.npz", values=flattened(play()).astype(np.float32))
