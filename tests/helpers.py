import csv
import functools
import multiprocessing
import os
import runpy
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import gymnasium as gym
import numba
import numpy as np

import d2d_gym

ROOT = Path(__file__).parents[1]
IDS = ["D2DUnderlay-v0", "D2DUnderlayDense-v0", "D2DUnderlayFading-v0", "D2DUrban-v1"]
SOLO, TRAFFIC = "D2DUnderlaySolo-v0", "D2DUnderlayTraffic-v1"
LATER_IDS = ["D2DUnderlayCrowded-v0", "D2DUnderlayDiscrete-v0", TRAFFIC, "D2DAdHoc-v1"]
MULTI_CELL, DOWNLINK, VEHICLES = NEW_IDS = "D2DUnderlayMultiCell-v0", "HexDownlink-v0", "D2DVehicles-v1"
HARVEST, LONG_RUN = PLANNING_IDS = "D2DUnderlayHarvest-v0", "D2DLongRun-v0"
GAUSSIAN, NEW_RADIO = "GaussianIC-v0", "D2DNewRadio-v0"
PLANNING_RULES = {"lyapunov": HARVEST, "dual-local": LONG_RUN, "dual-wmmse": LONG_RUN}
# PPO agents of release 0.4.0 for the default id, on the local and the neighbours observation.
LOCAL_PPO, NEIGHBOURS_PPO = (
    str(ROOT / f"tests/project/release-0.4.0/agents/ppo-{name}.npz") for name in ("selfish", "cooperative")
)
GRAPH_AGENT = str(ROOT / "agents/trained/D2DUnderlay-v0/global.npz")
TINY = {"steps": 5120, "hyperparameters": {"parallel_ues": 64}}
COMMAND = [sys.executable, "-m", "d2d_gym"]


def paper_model(config, gains, powers):
    """Rate and EE of one drop, by the paper's equations and nothing from the package."""
    n, (channels, links) = config.num_d2d, powers.shape
    rate, sent = np.zeros(config.num_ues), np.zeros(config.num_ues)
    for k in range(channels):
        for r in range(links):
            others = sum(powers[k, t] * gains[k, t, r] for t in range(links) if t != r)
            ue = r if r < n else n + k
            rate[ue] += np.log1p(powers[k, r] * gains[k, r, r] / (others + config.noise_power_w)) / np.log(2)
            sent[ue] += powers[k, r]
    circuits = np.array([2] * n + [1] * config.num_cellular) * config.circuit_power_w
    return rate, rate / (sent / config.pa_efficiency + circuits)


@functools.cache
def compiled(function):
    """An `inline` function or a `subroutine` as its callers compile it. Python would run it uncompiled."""
    return numba.njit(lambda *args: function(*args))


def welfare(objective, result):
    return {
        "sum_ee": result.ee.sum(axis=-1),
        "fair": np.log(np.maximum(result.ee, 1e-12)).sum(axis=-1),
        "sum_rate": result.rate.sum(axis=-1),
        "network_ee": result.rate.sum(axis=-1) / np.maximum(result.consumed_power_w.sum(axis=-1), 1e-300),
    }[objective]


def sent_w(powers):
    return np.concatenate([powers[..., :-1].sum(axis=-2), powers[..., -1]], axis=-1)


def random_powers(config, count, seed=0):
    return 10 ** np.random.default_rng(seed).uniform(-5, -1.5, (count, *config.powers_shape))


def python(code, **options):
    """Run code in a new interpreter, and return what it printed."""
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, timeout=400, **options
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


class Forked:
    """A program that runs in a fork of this process, which spares it the import of torch and Numba.

    As a context manager, it kills the program on exit.
    """

    def __init__(self, main, *arguments, cwd=None, **variables):
        def run():
            os.chdir(cwd or ".")
            os.environ.update(variables)
            warnings.simplefilter("default")
            sys.argv = ["program", *map(str, arguments)]
            sys.stdout = sys.stderr = self._output
            main()

        self._output = tempfile.TemporaryFile("w+", buffering=1)  # noqa: SIM115
        self._process = multiprocessing.get_context("fork").Process(target=run)
        with warnings.catch_warnings(
            action="ignore", category=DeprecationWarning
        ):  # of a fork beside threads
            self._process.start()

    def poll(self):
        return self._process.exitcode

    def send_signal(self, number):
        os.kill(self._process.pid, number)

    def finish(self, timeout_s=400):
        """Wait for the end, and return the exit code and all that was printed."""
        self._process.join(timeout_s)
        self._output.seek(0)
        return self.poll(), self._output.read()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self._process.kill()
        self._process.join()
        self._output.close()


def run_script(path, *arguments, **options):
    """Run a script as `python path arguments` does, and return what it printed."""

    def main():
        sys.path.insert(0, str(Path(path).parent))
        runpy.run_path(str(path), run_name="__main__")

    with Forked(main, *arguments, **options) as script:
        code, printed = script.finish()
    assert code == 0, printed
    return printed


def wait_until(condition, process=None):
    deadline = time.monotonic() + 240
    while not condition():
        assert process is None or process.poll() is None, "the process ended early"
        assert time.monotonic() < deadline
        time.sleep(0.02)


def arrays_of(path):
    with np.load(path, allow_pickle=False) as file:
        return {name: file[name] for name in file.files if name not in ("json", "sha256")}


def without_timing(score):
    return {name: value for name, value in score.items() if name != "decision_time_s"}


def own_and_heard(known):
    """An observation function: 2K + 1 features, from the link that each UE has on every channel."""
    links = np.minimum(np.arange(known.config.num_ues), known.config.num_d2d)
    per_link = np.concatenate([np.diagonal(known.gains, 0, 2, 3), known.interference_w + 1e-9], axis=1)
    return np.dstack([np.log10(per_link)[..., links].swapaxes(1, 2) / 5, known.rate / 10])


def on_a_road(rng, config):
    tx_m = np.c_[rng.uniform(-400, 400, config.num_d2d), np.full(config.num_d2d, 50)]
    return d2d_gym.Layout(tx_m, np.add(tx_m, (20, 0)), rng.uniform(-300, 300, (config.num_cellular, 2)))


def drive(layout, rng, config):
    step_m = np.c_[rng.uniform(0, 0.02, config.num_d2d), np.zeros(config.num_d2d)]
    return d2d_gym.Layout(layout.d2d_tx_m + step_m, layout.d2d_rx_m + step_m, layout.cellular_m)


def city_blocks(tx_m, rx_m):
    return 20 * np.log10(1 + abs(tx_m - rx_m).sum(axis=-1))


class RandomDynamics(d2d_gym.Dynamics):
    """A state that follows the moves and its own draws, and sets the chosen terms from them."""

    def __init__(self, seed=0, names=("max_power_w", "min_rate", "weight")):
        self.seed, self.names = seed, tuple(names)
        self._mix = np.random.default_rng(seed).uniform(-1, 1, (3, 3))

    def start(self, config, draws):
        return draws.uniform(3)

    def terms(self, state, config):
        found = {
            "max_power_w": config.max_powers_w * 10 ** (0.5 - 4 * state[..., 0]) * (state[..., 0] > 0.1),
            "min_rate": 3 * state[..., 1],
            "weight": 2 * state[..., 2] * (state[..., 2] > 0.25),
        }
        return {name: found[name] for name in self.names}

    def advance(self, state, move, config, draws):
        # Rounded, so that it does not magnify the last bits of a rate.
        felt = np.dstack([move.rate.round(1), move.sent_w > 1e-3, move.qos_met + move.step[:, None] / 7])
        return (state + (felt[..., None] * self._mix).sum(axis=2) + 0.1 * draws.normal(3)) % 1

    def observe(self, state, config):
        return state[..., :2]


class RandomControls(d2d_gym.Controls):
    """Controls that scale every gain, through a complex state that may follow the moves and its own draws."""

    def __init__(self, owner="d2d", size=2, choices=None, seed=0):
        self.owner, self.size, self.choices, self.seed = owner, size, choices, seed

    def owners(self, config):
        return {"d2d": config.num_d2d, "cellular": config.num_cellular, "cell": 1}[self.owner]

    def start(self, positions, config, draws):
        phases = np.exp(2j * np.pi * draws.uniform(shape=(self.owners(config), self.size)))
        return {
            "phases": phases,
            "far": np.zeros(len(phases)) if positions is None else positions.tx_m[:, 0, 0, 0],
        }

    def gains(self, state, controls, gains, config):
        felt = (state["phases"] * np.exp(1j * controls)).real.reshape(len(gains), -1)
        mix = np.random.default_rng(self.seed).normal(size=(felt.shape[1], *gains.shape[1:]))
        gains *= np.exp((felt[..., None, None, None] * mix).sum(axis=1))
        return gains

    def observe(self, state, config):
        return state["phases"].real + 2 * np.sign(state["far"])[:, None, None]

    def default(self, state, config, draws):
        uniform = draws.uniform(shape=state["phases"].shape[1:])
        return 2 * uniform - 1 if self.choices is None else np.floor(uniform * self.choices)


class MovingControls(RandomControls):
    def advance(self, state, move, config, draws):
        turn = move.controls + move.rate.round(1).sum(axis=1)[:, None, None] + draws.normal(shape=(1, 1))
        return state | {"phases": state["phases"] * np.exp(1j * turn)}


def mixed_utility(move):
    """An objective that reads the SINR, the consumed power, the step and any controls and state."""
    utility = np.sqrt(move.rate) - 2 * move.consumed_power_w + 0.01 * move.step[:, None]
    utility += np.log1p(move.sinr).mean(axis=(1, 2))[:, None]
    utility += 0 if move.controls is None else 0.1 * move.controls.sum(axis=(1, 2))[:, None]
    return utility + (0 if move.state is None else move.state[..., 0])


ROAD = "TestRoad-v0"
d2d_gym.register(ROAD, placement=on_a_road, mobility=drive, path_loss=city_blocks)


VIEWS = {
    "joint": lambda opponents, **settings: gym.make(IDS[0], **settings),
    "batched": lambda opponents, **settings: gym.make_vec(IDS[0], 2, **settings),
    "parallel": lambda opponents, **settings: d2d_gym.parallel_env(**settings),
    "aec": lambda opponents, **settings: d2d_gym.aec_env(**settings),
    "shared": lambda opponents, **settings: d2d_gym.agents.SharedPolicyVecEnv(2, **settings),
    "solo": lambda opponents, **settings: gym.make(SOLO, opponents=opponents, **settings),
}


class Driver:
    """One way to play any view. `shape` is that of the action that `step` takes."""

    def __init__(self, view, opponents="random", **settings):
        self.view, self.env = view, VIEWS[view](opponents, **settings)
        space = self.env.action_space("d2d_0") if view in ("parallel", "aec") else self.env.action_space
        self.shape = (self.env.num_envs, *space.shape) if view == "shared" else space.shape
        self._usual = np.full(self.shape, 0.25 if space.dtype.kind == "f" else 4, space.dtype)

    def reset(self, seed):
        if self.view == "shared":
            if seed is not None:
                self.env.seed(seed)
            return self.env.reset()
        result = self.env.reset(seed=seed)
        return self.env.last() if self.view == "aec" else result

    def step(self, action=None):
        action = self._usual.copy() if action is None else action
        if self.view == "parallel":
            action = dict.fromkeys(self.env.agents, self._usual) | {self.env.possible_agents[-1]: action}
        result = self.env.step(action)
        return self.env.last() if self.view == "aec" else result

    def play(self, seed):
        return [self.reset(seed), *(self.step() for _ in range(10))]


def rows_of(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))
