"""Measure speed as ratios to CartPole, in one run. docs/performance.md gives the method.

python scripts/benchmark.py [--peers DIR] [--release DIR] [--rounds 21] [--only scoring]
"""

import argparse
import itertools
import json
import runpy
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from timeit import timeit
from typing import Any
from unittest import mock

import benchmark_release
import gymnasium as gym
import numpy as np
from benchmark_gradients import against_plain_torch
from benchmark_peer import steps_per_s
from scipy.optimize import minimize

import d2d_gym
from d2d_gym.baselines import best_response, solve_nash
from d2d_gym.game.game import Game
from d2d_gym.game.settings import resolve
from d2d_gym.game.step import compute_step
from d2d_gym.leaderboard.tables import ENVS
from d2d_gym.support.markup import markdown

Rate = Callable[[], float]
CONFIG = d2d_gym.CellConfig()
DEFAULT = "D2DUnderlay-v0"
NEW_RADIO = "D2DNewRadio-v0"
SECONDS = 0.1
ROOT = Path(__file__).parents[1]
# What pip installs for each peer, in this order.
PEER_PACKAGES = {
    "gym-d2d": ["gym-d2d numpy<2"],
    "mobile-env": ["mobile-env"],
    "sionna-no-rt": ["torch==2.13.0", "sionna-no-rt==2.2.0"],
}


def calls_per_s(call: Callable[[], Any], count: int, threads: int | None = None) -> Rate:
    """`count` is the number of items that one call handles."""

    def rate() -> float:
        d2d_gym.set_num_threads(threads)
        began = time.perf_counter()
        calls = 0
        while time.perf_counter() - began < SECONDS:
            call()
            calls += 1
        d2d_gym.set_num_threads(None)
        return calls * count / (time.perf_counter() - began)

    return rate


def single(env_id: str, **settings: Any) -> Rate:
    env = gym.make(env_id, **settings)
    return lambda: steps_per_s(env, lambda: env.action_space.sample(), SECONDS)


def parallel() -> Rate:
    env = d2d_gym.parallel_env()
    actions = [{agent: env.action_space(agent).sample() for agent in env.possible_agents} for _ in range(20)]
    return calls_per_s(lambda: (env.reset(), any(env.step(action) is None for action in actions)), 20)


def batched(env_id: str, steps: int = 20, **settings: Any) -> Rate:
    env = gym.make_vec(env_id, num_envs=1024, **settings)
    env.reset(seed=0)
    # The last call of each episode only resets, so it costs time and counts for no steps.
    actions = [env.action_space.sample() for _ in range(steps + 1)]
    return calls_per_s(lambda: any(env.step(action) is None for action in actions), steps * 1024)


def slsqp(gains: np.ndarray) -> Rate:
    """A pair's best response to noise alone, by a general solver."""
    problems = itertools.cycle(CONFIG.noise_power_w / gains[:200, :, 0, 0] / 0.2)

    def solve() -> None:
        floors = next(problems)

        def rate(shares: np.ndarray) -> float:
            return float(np.log2(1 + shares / floors).sum())

        rules = [{"type": "ineq", "fun": rule} for rule in (lambda x: 1 - x.sum(), lambda x: rate(x) - 0.5)]
        minimize(
            lambda x: -rate(x) / (1 + x.sum() / 0.035),
            [0.01] * 3,
            method="SLSQP",
            bounds=[(0, 1)] * 3,
            constraints=rules,
        )

    return calls_per_s(solve, 1)


def peer(stack: ExitStack, directory: Path, name: str, *arguments: str) -> Rate:
    """A peer in its own virtual environment, which is made on first use."""
    python = directory / name / "bin" / "python"
    if not (directory / name / "ready").exists():
        subprocess.run([sys.executable, "-m", "venv", directory / name], check=True)
        for wanted in PEER_PACKAGES[name]:
            subprocess.run([python, "-m", "pip", "install", "--quiet", *wanted.split()], check=True)
        (directory / name / "ready").touch()
    command = [str(python), str(Path(__file__).with_name("benchmark_peer.py")), name, *arguments]
    process = stack.enter_context(
        subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    )

    def rate() -> float:
        assert process.stdin and process.stdout
        print(SECONDS, file=process.stdin, flush=True)
        return float(next(line for line in process.stdout if line.startswith("rate ")).split()[1])

    return rate


def spread(values: Any, form: str = ".3g") -> str:
    return f"{np.median(values):{form}} ({np.min(values):{form}} to {np.max(values):{form}})"


def timed(owner: Any, name: str, spent_s: dict[str, float]) -> Any:
    """Return a patch under which the time in a function or method is added to `spent_s[name]`."""
    original = getattr(owner, name)

    def wrapper(*arguments: Any) -> Any:
        began = time.perf_counter()
        result = original(*arguments)
        spent_s[name] = spent_s.get(name, 0.0) + time.perf_counter() - began
        return result

    return mock.patch.object(owner, name, wrapper)


def throughput(rounds: int, peers: Path | None) -> None:
    gains = d2d_gym.sample_gains(CONFIG, 20_000, 0)
    silence = np.zeros(CONFIG.powers_shape)
    battery = runpy.run_path(str(ROOT / "examples/battery.py"))["Battery"]()
    rows = {
        **{f"{name}, steps": single(name) for name in ENVS},
        "examples/battery.py, steps": single(DEFAULT, dynamics=battery),
        "neighbours observed, harm reward, steps": single(DEFAULT, observation="neighbours", reward="harm"),
        "discrete actions, steps": single(DEFAULT, action="discrete"),
        "parallel_env, steps": parallel(),
        "make_vec, 1,024 environments, steps": batched(DEFAULT),
        "make_vec, Fading": batched("D2DUnderlayFading-v0"),
        "make_vec, Urban": batched("D2DUrban-v1"),
        "make_vec, Traffic": batched("D2DUnderlayTraffic-v1", 100),
        "make_vec, Vehicles": batched("D2DVehicles-v1", 100),
        "make_vec, Harvest": batched("D2DUnderlayHarvest-v0", 200),
        "make_vec, LongRun": batched("D2DLongRun-v0", 100),
        "make_vec, NewRadio": batched(NEW_RADIO, 100),
        "make_vec, examples/battery.py": batched(DEFAULT, dynamics=battery),
        "solve_nash, 20,000 drops, equilibria": calls_per_s(lambda: solve_nash(CONFIG, gains), len(gains)),
        "solve_nash, on one thread": calls_per_s(lambda: solve_nash(CONFIG, gains), len(gains), 1),
        "best_response, pairs": calls_per_s(lambda: best_response(CONFIG, gains, silence), 5 * len(gains)),
        "SciPy SLSQP, pairs": slsqp(gains),
    }
    with ExitStack() as stack:
        if peers is not None:
            rows["gym-d2d, 5 pairs, 3 channels, steps"] = peer(stack, peers, "gym-d2d", "5", "3")
            rows["gym-d2d, 25 pairs, 25 channels, steps"] = peer(stack, peers, "gym-d2d", "25", "25")
            rows["mobile-env, small, steps"] = peer(stack, peers, "mobile-env")
        cartpole = single("CartPole-v1")
        # A machine's speed drifts, so CartPole runs just before each row. The first round only warms up.
        pairs = [[(cartpole(), rate()) for rate in rows.values()] for _ in range(rounds + 1)]
    reference, rates = np.array(pairs[1:]).T
    ratios = dict(zip(rows, rates / reference, strict=True))
    table = [
        [name, f"{np.median(own):,.0f}", spread(ratios[name])] for name, own in zip(rows, rates, strict=True)
    ]
    header = [
        ["what", "per second", "x CartPole (least to most)"],
        ["CartPole-v1, steps", f"{np.median(reference):,.0f}", "1"],
    ]
    print(markdown([*header, *table]), end="\n\n")
    for own, plain in (
        ("D2DUnderlayTraffic-v1, steps", "D2DUnderlayFading-v0, steps"),
        ("examples/battery.py, steps", "D2DUnderlay-v0, steps"),
        ("make_vec, examples/battery.py", "make_vec, 1,024 environments, steps"),
    ):
        print(f"{own} over {plain}: {spread(ratios[own] / ratios[plain])}")
    if peers is not None:
        dense = ratios["D2DUnderlayDense-v0, steps"] / ratios["gym-d2d, 25 pairs, 25 channels, steps"]
        print(f"D2DUnderlayDense-v0 over gym-d2d at the same size: {spread(dense)}")


class Unchanged(d2d_gym.Controls):
    def gains(self, state: Any, controls: Any, gains: Any, config: Any) -> Any:
        return gains


def hooks(rounds: int) -> None:
    """Print the overhead of controls, and how their time and memory scale."""
    for name, make in (("one env", single), ("1,024 environments", batched)):
        plain, hooked = (make(DEFAULT, controls=each) for each in (None, Unchanged()))
        ratios = np.array([hooked() / plain() for _ in range(rounds + 1)][1:])
        print(f"Controls that return their input over the plain environment, {name}: {spread(ratios)}")
    surface = runpy.run_path(str(ROOT / "examples/reflecting_surface.py"))["Surface"]
    jobs = {
        "elements": [{"controls": surface(size), "num_d2d": 2, "observation": "local"} for size in (64, 640)],
        "pairs": [{"controls": Unchanged(), "num_d2d": pairs, "observation": "local"} for pairs in (5, 50)],
    }
    for name, sizes in jobs.items():
        small, large = (batched("GaussianIC-v0", 1, **settings) for settings in sizes)
        times = np.array([small() / large() for _ in range(min(rounds, 5) + 1)][1:])
        peaks = []
        for settings in sizes:
            tracemalloc.start()
            batched("GaussianIC-v0", 1, **settings)()
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
        growth = peaks[1] / peaks[0]
        print(f"Ten times the {name}: {spread(times)} times the time, {growth:.1f} times the memory")


def our_link_layer(links: int) -> Rate:
    """The link layer alone, on given SINRs: MCS selection, decoding, HARQ, the outer loop and the info."""
    scenario = resolve(NEW_RADIO, num_d2d=9, num_cellular=1, link_adaptation="olla", speed_m_s=0)
    game = Game(scenario, links // 10)
    game.reset({0: 0})
    joint = np.zeros((game.count, 1, 10), np.float32)
    game.step(joint)
    state = game.state
    move = compute_step(game.network, game.reward_settings, state.constraints, state.channel.gains, joint)
    # As in Sionna's run, each report is the last step's SINR, and both are uniform from 0 to 20 dB.
    sinrs = 10 ** np.random.default_rng(0).uniform(0, 2, (8, *move.sinr.shape))
    signal_w = move.powers_w * state.channel.known.diagonal(axis1=2, axis2=3)
    moves = itertools.cycle(
        [move._replace(sinr=sinr, interference_noise_w=signal_w / sinr) for sinr in sinrs]
    )

    def step() -> None:
        state.parts = (state.parts[0].advanced(state, next(moves), {}, True),)
        state.clock += 1

    return calls_per_s(step, links)


def link_layer(rounds: int, peers: Path | None) -> None:
    """Time `D2DNewRadio-v0`, and its link layer beside Sionna's `PHYAbstraction` with its outer loop."""
    cartpole = single("CartPole-v1")
    for name, rate in (("one env", single(NEW_RADIO)), ("1,024 environments", batched(NEW_RADIO, 100))):
        ratios = [rate() / cartpole() for _ in range(rounds + 1)][1:]
        print(f"{NEW_RADIO} over CartPole, {name}: {spread(ratios)}")
    for links in (400, 30_000) if peers else ():
        assert peers is not None
        with ExitStack() as stack:
            ours, theirs = our_link_layer(links), peer(stack, peers, "sionna-no-rt", str(links))
            rates = np.array([(ours(), theirs()) for _ in range(rounds + 1)][1:])
        print(
            f"{links:,} links: {spread(rates[:, 0], ',.0f')} a second, Sionna {spread(rates[:, 1], ',.0f')}"
        )
        print(f"Ours over Sionna's: {spread(rates[:, 0] / rates[:, 1], '.0f')}")


def start_up(rounds: int) -> None:
    def seconds(module: str, env_id: str) -> float:
        code = f"import gymnasium, {module}; env = gymnasium.make('{env_id}'); env.reset()"
        code += "; env.step(env.action_space.sample())"
        began = time.perf_counter()
        subprocess.run([sys.executable, "-c", code], check=True)
        return time.perf_counter() - began

    extra = [seconds("d2d_gym", "D2DUnderlay-v0") - seconds("sys", "CartPole-v1") for _ in range(rounds)]
    print(f"Import, make and step, seconds more than CartPole: {spread(extra, '.2f')}")


SCORE_A_MODEL = """
import time, gymnasium, d2d_gym, stable_baselines3
model = stable_baselines3.PPO("MlpPolicy", gymnasium.make("D2DUnderlay-v0"), seed=0, device="cpu")
def seconds(*env):
    began = time.perf_counter()
    d2d_gym.evaluate(model, *env)
    return time.perf_counter() - began
print([min(seconds(*env) for _ in range(6)) for env in ((), (gymnasium.make("D2DUnderlay-v0"),))])
"""


def scoring(rounds: int, release: Path | None) -> None:
    """Time `through` against the user's own loop, and a bare model against the checkout of a release."""
    env = gym.wrappers.TransformObservation(gym.make(DEFAULT), lambda seen: seen / 2, None)

    def policy(seen: np.ndarray) -> np.ndarray:
        return np.tanh(seen[:18])

    def own_loop() -> None:
        for _ in range(1000):
            seen = env.reset()[0]
            truncated = False
            while not truncated:
                seen, _, _, truncated, _ = env.step(policy(seen))

    def model_s(checkout: Path) -> list[float]:
        return json.loads(subprocess.check_output([sys.executable, "-c", SCORE_A_MODEL], cwd=checkout))

    calls = own_loop, lambda: d2d_gym.evaluate(d2d_gym.through(env, policy))
    own_s, through_s = np.array([[timeit(call, number=1) for call in calls] for _ in range(rounds + 1)])[1:].T
    print(f"through on 1,000 episodes, over the user's own loop: {spread(through_s / own_s)}")
    if release is not None:
        ratios = np.array([np.divide(model_s(ROOT), model_s(release)) for _ in range(3)])
        for call, own in zip(("evaluate(model)", "evaluate(model, env)"), ratios.T, strict=True):
            print(f"{call}, over the time in {release}: {spread(own)}")


def torchrl_frames(rounds: int) -> None:
    """Time TorchRL's `rollout` of random actions, in `TorchRLEnv` and in its wrapper of `parallel_env`."""
    from torchrl.envs import PettingZooWrapper
    from torchrl.envs.utils import MarlGroupMapType

    wrapper = PettingZooWrapper(d2d_gym.parallel_env(), group_map=MarlGroupMapType.ALL_IN_ONE_GROUP)
    batch = d2d_gym.agents.TorchRLEnv(256)
    slow = calls_per_s(lambda: wrapper.rollout(20), 20)
    fast = calls_per_s(lambda: batch.rollout(20), 20 * 256)
    rates = np.array([(fast(), slow()) for _ in range(rounds + 1)][1:])
    print(f"TorchRLEnv at 256 environments, frames per second: {spread(rates[:, 0], ',.0f')}")
    print(f"That over TorchRL's wrapper of parallel_env: {spread(rates[:, 0] / rates[:, 1], '.0f')}")


def checks_share(rounds: int) -> None:
    """Time the checks of users' code, as a share of the `evaluate` call that they are part of."""
    from d2d_gym.game import meter
    from d2d_gym.radio import propagation
    from d2d_gym.reports import evaluation
    from d2d_gym.scoring import checks, rollout

    road, battery = (runpy.run_path(str(ROOT / f"examples/{name}.py")) for name in ("motion", "battery"))
    env = gym.make(DEFAULT)
    loop = d2d_gym.through(env, lambda seen: np.tanh(seen[:18]))
    moving = {"placement": road["on_the_road"], "mobility": road["drive"], "episodes": 100}
    calls = {
        "a motion of your own, 100 episodes": lambda: d2d_gym.evaluate("dinkelbach", **moving),
        "a path loss of your own": lambda: d2d_gym.evaluate(
            "dinkelbach", path_loss=lambda m: 20 * np.log10(m)
        ),
        "examples/battery.py": lambda: d2d_gym.evaluate("dinkelbach", dynamics=battery["Battery"]()),
        "a loop": lambda: d2d_gym.evaluate(loop),
    }
    parts = [
        (propagation, "check_independence"),
        (evaluation, "check_hooks"),
        (evaluation, "check_same_gains"),
        (rollout, "check_same_rewards"),
        (checks.Checksums, "add"),
        (meter, "reward_inputs"),
    ]
    spent_s: dict[str, float] = {}
    with ExitStack() as stack:
        for owner, name in parts:
            stack.enter_context(timed(owner, name, spent_s))
        for label, call in calls.items():
            shares = []
            for _ in range(rounds + 1):
                spent_s.clear()
                whole_s = timeit(call, number=1)
                shares.append(sum(spent_s.values()) / whole_s)
            print(f"The checks' share of scoring {label}: {spread(shares[1:], '.1%')}")


def training_share() -> None:
    from d2d_gym.agents import train
    from d2d_gym.agents.learners.sb3_learner import Sb3Learner
    from d2d_gym.agents.learners.training_env import TrainingEnv

    spent_s: dict[str, float] = {}
    with tempfile.TemporaryDirectory() as out:
        train(Path(out, "warm-up"), steps=1)
        with timed(TrainingEnv, "step", spent_s), timed(Sb3Learner, "train_round", spent_s):
            train(Path(out, "timed"), steps=300_000)
    print(f"Env and adapter, share of PPO training: {spent_s['step'] / spent_s['train_round']:.1%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=21)
    parser.add_argument("--peers", type=Path, metavar="DIR", help="also time the peers, installed into DIR")
    parser.add_argument("--release", type=Path, metavar="DIR", help="a checkout to compare with")
    options = argparse.Namespace()
    parts: dict[str, Callable[[], object]] = {
        "throughput": lambda: throughput(options.rounds, options.peers),
        "start-up": lambda: start_up(min(options.rounds, 7)),
        "cold-start": lambda: benchmark_release.cold_start(min(options.rounds, 3), options.release),
        "scoring": lambda: scoring(min(options.rounds, 7), options.release),
        "checks": lambda: checks_share(min(options.rounds, 5)),
        "torchrl": lambda: torchrl_frames(options.rounds),
        "differentiable": lambda: against_plain_torch(options.rounds),
        "release": lambda: benchmark_release.steps(options.rounds, options.release),
        "large-cell": lambda: benchmark_release.large_cell(options.release),
        "hooks": lambda: hooks(options.rounds),
        "link-layer": lambda: link_layer(options.rounds, options.peers),
        "training": training_share,
    }
    parser.add_argument("--only", choices=parts)
    parser.parse_args(namespace=options)
    for name in [options.only] if options.only else parts:
        parts[name]()
