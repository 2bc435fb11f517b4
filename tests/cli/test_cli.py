import json
import shlex
import shutil
from pathlib import Path

import pytest
from helpers import IDS, LOCAL_PPO, SOLO, python, rows_of
from PIL import Image

from d2d_gym import Layout
from d2d_gym.agents.curves import plot_learning_curve
from d2d_gym.catalog.registry import POLICIES


def test_evaluate_writes_what_it_is_asked_for(cli):
    Path("cell.toml").write_text("num_d2d = 2\nnum_cellular = 4\nepisode_length = 4")
    Path("my_policies.py").write_text("def loud(observation):\n    return [1.0] * 6")
    flags = "--config cell.toml --set num_cellular=2 --set max_power_d2d_w=20dBm --set min_rate_d2d=[1,.5]"
    outputs = "--episodes 9 --seed 4 --json a/r.json --csv r.csv --trace t.npz --plot plots"
    code, out, _ = cli("evaluate", "max-power", "my_policies:loud", *flags.split(), *outputs.split())
    report = json.loads(Path("a/r.json").read_text())
    assert code == 0 and "my_policies:loud" in out
    assert (report["format"], report["seed"], report["episodes"]) == (1, 4, 9)
    assert (report["config"]["min_rate_d2d"], report["config"]["max_power_d2d_w"]) == ([1, 0.5], 0.1)
    assert {row["policy"]: float(row["vs_nash_ci_low"]) for row in rows_of("r.csv")} == {
        name: score["vs_nash_ci"][0] for name, score in report["policies"].items()
    }
    assert sorted(path.name for path in Path("plots").iterdir()) == ["comparison.png", "distributions.png"]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("evaluate dinkelbah", "Did you mean 'dinkelbach'"),
        ("evaluate runs/none", "no run directory"),
        ("evaluate .", "is not a run"),
        ("evaluate nowhere:policy", "Cannot load"),
        ("evaluate nash --env D2DUrbn-v1", "Did you mean 'D2DUrban-v1'"),
        ("evaluate nash --set num_d2d", "NAME=VALUE"),
        ("evaluate nash --set episodes=3", "Unknown setting"),
        ("evaluate nash --set min_rate_d2d=0,5", "ambiguous"),
        ("evaluate nash --set num_d2d=-1", "num_d2d is -1"),
        ("evaluate nash --seed -1", "seed is -1"),
        ("evaluate nash --episodes 0", "episodes is 0"),
        ("evaluate nash --gains none.npy", "none.npy: cannot be read"),
        ("evaluate nash --gains g.npz --trace g.npz", "is an input"),
        ("evaluate nash --json .", "is a directory"),
        (f"evaluate {LOCAL_PPO} --set num_cellular=4", "--set num_cellular=3"),
        ("render nash --out a.mp4", ".png or .gif"),
        ("train --algo a2c", "Unknown algo"),
        ("train --hp lerning_rate=1", "Did you mean 'learning_rate'"),
        ("train --steps many", "steps is 'many'"),
        ("train --resume", "--out"),
        ("train --resume --out none", "is not a run"),
        ("sweep --out s --grid num_d2dd=1,2", "Did you mean"),
        ("sweep --out s --grid num_d2d=0", "num_d2d is 0"),
    ],
)
def test_bad_input_gets_one_line(cli, command, message):
    code, _, err = cli(*command.split())
    assert code == 2 and message in err and err.count("\n") == 1
    assert not list(Path().iterdir())


def test_a_run_is_not_overwritten_or_resumed_with_other_settings(cli, tiny_run):
    shutil.copytree(tiny_run, "run")
    before = {path: path.read_bytes() for path in Path("run").rglob("*.*") if path.is_file()}
    assert "already contains a run" in cli("train", "--out", "run")[2]
    assert "num_d2d is 5, not 4" in cli("train", "--out", "run", "--resume", "--set", "num_d2d=4")[2]
    assert "part of a training run" in cli("evaluate", "run", "--json", "run/config.json")[2]
    assert all(path.read_bytes() == content for path, content in before.items())


def test_list(cli):
    out = cli("list")[1]
    assert all(name in out for name in [*IDS, SOLO, *POLICIES])


def test_help_loads_neither_torch_nor_numba():
    code = (
        "import sys, d2d_gym.cli as cli\n"
        "for args in (['--help'], ['train', '--help']): cli.app(args, standalone_mode=False)\n"
        "print({'torch', 'numba', 'matplotlib'} & set(sys.modules))"
    )
    out = python(code)
    assert "evaluate" in out and out.endswith("set()\n")


def test_render(cli):
    for name, frames in (("a.gif", 3), ("a.PNG", 1)):
        assert cli("render", "random", "--out", name, "--set", "episode_length=3")[0] == 0
        with Image.open(name) as image:
            assert (image.size, image.n_frames) == ((960, 480), frames)


@pytest.mark.slow
def test_demo(cli, monkeypatch):
    monkeypatch.setattr("d2d_gym.agents.training.plot_learning_curve", plot_learning_curve)
    code, out, _ = cli("demo", "--steps", "40000")
    assert code == 0 and "--logdir runs/demo" in out and "dinkelbach" in out
    assert Path("runs/demo/learning_curve.png").stat().st_size > 10_000
    last = [row for row in rows_of("runs/demo/learning_curve.csv") if row["curve"] == "agent"][-1]
    assert int(last["steps"]) >= 40_000 and float(last["score"]) > 0


@pytest.mark.slow
def test_after_a_resume_the_printed_command_scores_the_runs_own_cell(cli, few_validations):
    Layout([(0, 0), (50, 0)], [(0, 9), (50, 9)], [(5, 5)]).to_csv("site.csv")
    Path("cell.toml").write_text('layout = "site.csv"\nmin_rate_d2d = [1, 2]\nobjective = "fair"')
    cell = ["--config", "cell.toml", "--set", "max_power_d2d_w=10 dBm"]
    cli("train", "--out", "run", "--steps", 1, "--hp", "parallel_ues=6", *cell)
    Path("site.csv").unlink()
    words = shlex.split(cli("train", "--out", "run", "--resume")[1].split("Score it with:")[1])
    assert cli(*words[1:], "--episodes", 2, "--json", "scores.json")[0] == 0
    scored, trained = (json.loads(Path(name).read_text()) for name in ("scores.json", "run/config.json"))
    assert (scored["config"], scored["game"]) == (trained["config"], trained["game"] | {"reward": "ee"})
