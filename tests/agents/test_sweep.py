import csv
import json
import os
import runpy
import shutil
import signal
import subprocess
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from helpers import COMMAND, Forked, wait_until, without_timing

from d2d_gym import CellConfig, evaluate, sample_gains
from d2d_gym.agents.sweeps.workers import run_on_processes
from d2d_gym.cli import main

SWEEP = "sweep --algo ppo,dinkelbach --seeds 0,1,2 --grid num_d2d=2,0,3"
SWEEP += " --steps 400 --hp parallel_ues=40 --episodes 20 --set episode_length=4"


def results(directory):
    return [
        without_timing(row) for row in csv.DictReader((directory / "results.csv").read_text().splitlines())
    ]


def finished(directory):
    return {path: path.stat().st_mtime_ns for path in directory.glob("runs/[!.]*/scores-20.json")}


@contextmanager
def running(command, **options):
    """A process that is killed on exit, with all its children."""
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, start_new_session=True, **quiet, **options) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def sweep(out, *flags):
    with Forked(main, *SWEEP.split(), "--out", out, *flags) as process:
        return process.finish()


@pytest.mark.slow
def test_a_sweep_survives_failure_and_kill_and_equals_dask(tmp_path):
    local, remote, elsewhere = tmp_path / "local", tmp_path / "remote", tmp_path / "workers"
    with running([*COMMAND, *SWEEP.split(), "--out", local, "--jobs", "2"]) as process:
        wait_until(lambda: len(finished(local)) >= 2, process)
    kept = finished(local)
    code, printed = sweep(local, "--jobs", "1")
    assert 2 <= len(kept) < 8 and f"{len(kept)} had finished before" in printed
    assert kept.items() <= finished(local).items() and len(finished(local)) == 8
    assert code == 1 and "num_d2d is 0" in printed

    rows = results(local)
    assert [row["status"] for row in rows] == ["ok"] * 4 + ["failed"] * 4 + ["ok"] * 4
    assert len({row["sum_ee"] for row in rows[:3]}) == 3
    rescored = evaluate({"run": local / rows[0]["run"]}, episodes=20, num_d2d=2, episode_length=4).policies[
        "run"
    ]
    assert float(rows[0]["sum_ee"]) == rescored["sum_ee"]
    assert f"{sum(float(row['vs_nash']) for row in rows[:3]) / 3:.3f} [" in (local / "table.md").read_text()
    assert r"num\_d2d" in (local / "table.tex").read_text() and (local / "by_num_d2d.png").exists()

    elsewhere.mkdir()
    card = elsewhere / "scheduler.json"
    loopback = [
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        card,
    ]
    dask = partial(Forked, partial(runpy.run_module, "dask", run_name="__main__"), cwd=elsewhere)
    with dask("scheduler", "--port", "0", *loopback) as scheduler:
        wait_until(lambda: card.exists() and card.read_text().endswith("}"), scheduler)
        with dask("worker", "--no-nanny", "--nthreads", "2", *loopback):
            _, printed = sweep(remote, "--cluster", json.loads(card.read_text())["address"])
    assert results(remote) == rows, printed


def fragile(task):
    if task == "die":
        os._exit(1)
    return 1 / task


@pytest.mark.slow
def test_a_worker_that_raises_or_dies_fails_alone(monkeypatch):
    monkeypatch.setenv(
        "PYTHONPATH", os.pathsep.join([str(Path(__file__).parent), str(Path(__file__).parents[1])])
    )
    found = dict(run_on_processes(fragile, [2, 0, "die", 4], 2))
    assert (found[0], found[3]) == pytest.approx((0.5, 0.25))
    assert found[1].startswith("ZeroDivisionError") and found[2].startswith("TerminatedWorkerError")


@pytest.mark.slow
def test_an_edit_to_the_users_code_is_run_again(tmp_path, monkeypatch):
    def swept():
        words = "sweep --algo se --episodes 5 --jobs 1 --set path_loss=mymodel:loss --out out"
        with Forked(main, *words.split(), cwd=tmp_path) as process:
            printed = process.finish()[1]
        return results(tmp_path / "out")[0]["sum_ee"], "of which 1 had finished" in printed

    monkeypatch.setattr("sys.dont_write_bytecode", True)
    (tmp_path / "slope.txt").write_text("20")
    code = (
        "import numpy\ndef loss(distance_m):\n    return numpy.loadtxt('slope.txt') * numpy.log10(distance_m)"
    )
    (tmp_path / "mymodel.py").write_text(code)
    first, again = swept(), swept()
    (tmp_path / "mymodel.py").write_text(code + " + 9")
    edited = swept()
    (tmp_path / "slope.txt").write_text("30")
    assert (first[1], again) == (False, (first[0], True))
    assert len({first[0], edited[0], swept()[0]}) == 3


@pytest.mark.slow
def test_a_sweep_over_a_hyperparameter_with_a_users_run_and_gains(cli, tiny_run, few_validations):
    gains = sample_gains(CellConfig(), 20)
    np.save("gains.npy", gains)
    shutil.copytree(tiny_run, "my run")
    words = "sweep --out s --seeds 0 --grid learning_rate=1e-2,1e-5 --steps 1 --hp parallel_ues=8 --jobs 1"
    flags = "--algo", "ppo,my run,optimum", "--gains", "gains.npy", "--metric", "worst_ee"
    code, out, _ = cli(*words.split(), *flags)
    rows = {(row["algo"], row["learning_rate"]): float(row["score"]) for row in results(Path("s"))}
    assert code == 0 and len(rows) == 6 and rows["ppo", "0.01"] != rows["ppo", "1e-05"]
    expected = evaluate({"own": tiny_run}, gains=gains[16:]).policies["own"]["score"]
    assert rows["my run", "0.01"] == rows["my run", "1e-05"] == expected
    assert "worst EE" in out and "optimum: best found, not certified" in Path("s/table.md").read_text()
    shutil.rmtree("my run")
    shutil.copytree(next(Path("s/runs").glob("ppo*")), "my run")
    assert "of which 4 had finished" in cli(*words.split(), *flags)[1]
