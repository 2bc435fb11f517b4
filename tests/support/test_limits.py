"""Large jobs stop, fit or are refused, and the package works on machines unlike ours."""

import io
import math
import os
import shutil
import signal
import subprocess
import sys
import threading
import time

import gymnasium as gym
import numpy as np
import pytest
from helpers import COMMAND, IDS, LOCAL_PPO, ROOT, Forked, python, wait_until

import d2d_gym
from d2d_gym import CellConfig, InputError, evaluate, sample_gains
from d2d_gym.baselines import solve_nash, solve_optimum
from d2d_gym.cli import main
from d2d_gym.envs.vector import BatchedEnv
from d2d_gym.support import progress
from d2d_gym.support.threads import run_batch

LARGE = CellConfig(num_d2d=1000)
# Each would take hours.
ENDLESS = {
    "search": lambda cell: solve_optimum(cell, sample_gains(cell, 2), starts=10**6 if cell is LARGE else 1),
    "bound": lambda cell: solve_optimum(
        small := CellConfig(num_d2d=12),
        sample_gains(small, cell.num_d2d**2 // 25),
        certify=True,
        starts=1,
        tolerance=1e-6,
        max_nodes=cell.num_d2d**2,
    ),
    "nash": lambda cell: solve_nash(cell, sample_gains(cell, 8, seed=0), max_rounds=cell.num_d2d**2),
    "algorithm1": lambda cell: solve_nash(
        cell,
        sample_gains(cell, 8, seed=0),
        method="algorithm1",
        updates="simultaneous",
        max_rounds=cell.num_d2d**2,
    ),
    "discrete": lambda cell: evaluate(
        "optimum", config=cell, action="discrete", episodes=1, episode_length=1
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("solve", ENDLESS.values(), ids=ENDLESS)
def test_ctrl_c_stops_a_solver_and_its_thread(solve):
    solve(CellConfig())  # compiles it
    before, ended = set(threading.enumerate()), threading.Event()

    def interrupt_once_it_is_busy():
        solving = None
        while not ended.wait(0.2):
            if solving is not None and solving.is_alive():
                return signal.raise_signal(signal.SIGINT)
            solving = next((each for each in threading.enumerate() if each.name == "d2d-gym"), None)

    threading.Thread(target=interrupt_once_it_is_busy, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        try:
            solve(LARGE)
        finally:
            ended.set()
    for thread in set(threading.enumerate()) - before:
        if thread.name == "d2d-gym":
            thread.join(60)
            assert not thread.is_alive()


@pytest.mark.slow
def test_ctrl_c_in_a_callback_of_the_compiler_is_not_lost(tmp_path):
    script = """
import signal, sys
from numba.core.codegen import CPUCodeLibrary

keep = CPUCodeLibrary._object_compiled_hook.__func__
def interrupted(cls, module, code):
    if "achieve" in module.name:
        signal.raise_signal(signal.SIGINT)
    keep(cls, module, code)
CPUCodeLibrary._object_compiled_hook = classmethod(interrupted)

import numpy as np, d2d_gym
try:
    d2d_gym.measure(d2d_gym.CellConfig(), np.ones((3, 6, 6)), np.zeros((3, 6)))
except KeyboardInterrupt:
    sys.exit(130)
"""
    cold = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", script], env=cold, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (130, "")


def test_a_kernel_is_compiled_before_helper_threads_share_it():
    calls = []

    def uncompiled(start, stop):
        calls.append((start, stop, threading.current_thread()))

    uncompiled.signatures = []
    run_batch(uncompiled, 8, 10**9)
    assert calls[0] == (0, 0, threading.current_thread())
    assert sorted(item for start, stop, _ in calls for item in range(start, stop)) == list(range(8))


@pytest.mark.slow
def test_ctrl_c_does_not_wait_for_a_long_round(tmp_path):
    flags = [
        "train",
        "--out",
        "run",
        "--algo",
        "sac",
        "--hp",
        "gradient_steps=1000",
        "--hp",
        "random_steps=0",
    ]
    flags += ["--hp", "width=1024", "--hp", "batch_size=8192"]
    with Forked(main, *flags, cwd=tmp_path) as process:
        wait_until((tmp_path / "run/agent.npz").exists, process)
        time.sleep(1)
        process.send_signal(signal.SIGINT)
        code, printed = process.finish(120)
    assert code == 130 and "Saved at 0 steps" in printed


def test_a_long_episode_shows_its_cost_and_progress(monkeypatch):
    def slow(seen):
        return np.zeros(18)

    said = io.StringIO()
    monkeypatch.setattr("sys.stderr", said)
    monkeypatch.setattr(progress, "_QUIET_S", 0.0)
    monkeypatch.setattr("d2d_gym.reports.evaluation._LONG_EPISODE", 100)
    evaluate({"slow": slow}, episodes=1, episode_length=100, progress=True)
    err = said.getvalue()
    assert (
        err.startswith("This is a large job: 200 steps") and "scoring  80% slow" in err and "s so far" in err
    )


CAPPED = """
import resource, numpy as np, d2d_gym, gymnasium as gym
d2d_gym.sample_gains(d2d_gym.CellConfig(fading_correlation=0.5, csi_delay_steps=1), 1)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**29, used + 2**29))
cell = d2d_gym.CellConfig(num_d2d=600, fading_correlation=0.5, csi_delay_steps=100)
print(d2d_gym.sample_gains(cell, 1).shape)
for job in (
    lambda: d2d_gym.sample_gains(cell, 200),
    lambda: d2d_gym.parallel_env(num_d2d=550, observation="global"),
    lambda: gym.make("D2DUnderlay-v0", config=cell).reset(),
    lambda: d2d_gym.evaluate("random", config=cell, episodes=1),
):
    try:
        job()
    except d2d_gym.InputError as error:
        print("refused" if "memory" in str(error) or " GB" in str(error) else error)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_under_a_cap_a_job_fits_or_is_refused():
    printed = python(CAPPED, env=os.environ | {"D2D_GYM_NUM_THREADS": "1"})
    assert printed.splitlines() == ["(1, 3, 601, 601)", *["refused"] * 4]


def test_agents_have_spaces_of_their_own():
    env = d2d_gym.parallel_env()
    first, second = (env.observation_space(agent) for agent in env.possible_agents[:2])
    first.seed(1), second.seed(1)
    assert np.array_equal(first.sample(), second.sample())


def test_a_console_in_cp1252(tmp_path):
    shutil.copy(LOCAL_PPO, tmp_path / "Łukasz.npz")
    command = [*COMMAND, "evaluate", "Łukasz.npz", "--episodes", "2", "--csv", "Ł.csv"]
    done = subprocess.run(
        command, cwd=tmp_path, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, capture_output=True
    )
    assert done.returncode == 0 and rb"\u0141ukasz" in done.stdout
    assert "Łukasz" in (tmp_path / "Ł.csv").read_text(encoding="utf-8")


def test_a_clone_without_symlinks(tmp_path):
    shutil.copytree(ROOT / "d2d_gym", tmp_path / "d2d_gym", symlinks=True)
    for name in ("agents", "baselines"):
        shutil.copytree(ROOT / name, tmp_path / name)
        (tmp_path / "d2d_gym" / name).unlink()
        (tmp_path / "d2d_gym" / name).write_text(f"../{name}")
    code = "import d2d_gym.baselines as b, d2d_gym.agents.recipe as a; print(b.__file__, a.__file__)"
    assert python(code, cwd=tmp_path).split() == [
        f"{tmp_path}/baselines/__init__.py",
        f"{tmp_path}/agents/recipe.py",
    ]


@pytest.mark.parametrize("has_wheel", [True, False])
def test_setup_falls_back_to_the_range_of_torch(tmp_path, has_wheel):
    for name in ("pyproject.toml", "constraints.txt", "scripts/setup.sh"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        shutil.copy(ROOT / name, tmp_path / name)
    (tools := tmp_path / ".venv/bin").mkdir(parents=True)
    for tool in (tools / "pip", tools / "python"):
        tool.write_text(
            f'#!/bin/sh\necho "$*"\ncase "$*" in *constraints*) exit {int(not has_wheel)};; esac\n'
        )
        tool.chmod(0o755)
    calls = subprocess.run(
        ["bash", tmp_path / "scripts/setup.sh"], capture_output=True, text=True, check=True
    ).stdout
    last = calls.splitlines()[-1]
    assert ".[train]" in last and ("constraints" in last) == has_wheel and "--quiet" not in calls


def test_a_path_loss_function_of_one_distance():
    def scalar(distance_m):
        return 40 * math.log10(distance_m) if distance_m > 10 else 20 + 20 * math.log10(distance_m)

    def vectorised(distance_m):
        return np.maximum(40 * np.log10(distance_m), 20 + 20 * np.log10(distance_m))

    for key in ("path_loss", "bs_path_loss"):
        found, expected = (sample_gains(CellConfig(**{key: model}), 5) for model in (scalar, vectorised))
        assert np.allclose(found, expected, rtol=1e-12, atol=0)


def test_an_env_whose_constructor_failed_closes_quietly():
    with pytest.raises(InputError, match="num_d2d"):
        gym.make_vec(IDS[0], 2, num_d2dd=3)
    (env := BatchedEnv.__new__(BatchedEnv)).close()
    assert env.closed
