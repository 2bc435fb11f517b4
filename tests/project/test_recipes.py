"""The recipes for other libraries and the tutorial run, cut short."""

import re
from pathlib import Path

import nbclient
import nbformat
import pytest
from helpers import ROOT, rows_of, run_script

from d2d_gym import load_report

DISCRETE = "D2DUnderlayDiscrete-v0"
SCRIPTS = sorted((ROOT / "scripts/recipes").glob("*.py"))
# The reference learners have a test of their own, and BenchMARL needs an older TorchRL.
RECIPES = [each for each in SCRIPTS if each.stem not in ("mappo", "qmix", "reference", "benchmarl_task")]
OFFLINE = {
    "HF_HUB_OFFLINE": "1",
    "HF_HUB_DISABLE_TELEMETRY": "1",
    "RAY_USAGE_STATS_ENABLED": "0",
}


@pytest.mark.slow
@pytest.mark.parametrize("script", RECIPES, ids=lambda script: script.stem)
def test_a_recipe_trains_and_scores(script, tmp_path):
    printed = run_script(script, 200, cwd=tmp_path, MINARI_DATASETS_PATH=str(tmp_path), **OFFLINE)
    assert len(re.findall(r"^\S* +-?[\d.]+ \[.*\] +-?\d\.\d{3} ", printed, flags=re.MULTILINE)) == 2


def test_every_recipe_is_in_the_docs():
    assert all(f"recipes/{script.name}" in (ROOT / "docs/libraries.md").read_text() for script in SCRIPTS)


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        "mappo D2DUnderlay-v0",
        f"mappo {DISCRETE} --draw",
        f"qmix {DISCRETE}",
        f"qmix {DISCRETE} --vdn",
    ],
)
def test_a_reference_learner_learns_and_leaves_a_result_that_its_weights_give(command, cli, monkeypatch):
    name, *flags = command.split()
    out = Path("run").absolute()
    run_script(ROOT / f"scripts/recipes/{name}.py", *flags, "--out", out, "--steps", "6e4", "--episodes", 20)
    curve = [float(row["score"]) for row in rows_of(out / "learning_curve.csv") if row["curve"] == "agent"]
    assert curve[-1] > curve[0] + 300 and list(out.glob("tensorboard/agent/events*"))
    (row,) = load_report(out / "result.json").policies.values()
    assert row["method"] == "model-free" and 5e4 < row["train_steps"] < 9e4
    assert int(rows_of(out / "learning_curve.csv")[-1]["steps"]) == row["train_steps"]
    monkeypatch.chdir(ROOT)
    code, said, _ = cli("verify", out / "result.json", f"scripts.recipes.reference:load:{out}/weights.npz")
    assert code == 0 and "each episode's score agrees" in said


@pytest.mark.slow
def test_the_env_adapters_of_torchrl_and_rllib(tmp_path):
    code = """
import d2d_gym, ray
from ray.rllib.env.wrappers.pettingzoo_env import ParallelPettingZooEnv
from ray.rllib.utils.pre_checks.env import check_multiagent_environments
from torchrl.envs import GymEnv, PettingZooWrapper, check_env_specs

check_multiagent_environments(ParallelPettingZooEnv(d2d_gym.parallel_env(opponents={"cellular": "se"})))
joint, agents = GymEnv("D2DUnderlay-v0").auto_register_info_dict(), PettingZooWrapper(d2d_gym.parallel_env())
check_env_specs(joint)
found = joint.rollout(3)["next", "ee"], agents.rollout(3)["next", "d2d", "info", "ee"]
print(ray.is_initialized(), *(bool(ee.max() > 0) for ee in found))
"""
    (tmp_path / "adapters.py").write_text(code)
    assert run_script(tmp_path / "adapters.py", **OFFLINE).splitlines()[-1] == "False True True"


@pytest.mark.slow
def test_the_tutorial_shows_tables_and_pictures(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    text = (ROOT / "docs/tutorial.ipynb").read_text()
    # The price rule would be tuned at each point of the sweeps.
    short = text.replace(", 300, 150, 16", ", 3, 1, 2").replace(r": \"price-local\"", r": \"se\"")
    notebook = nbformat.reads(short, 4)
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=300)
    config, look, _, _, curve, report, _, cdf, sweeps = (
        [output["data"] for output in cell.outputs if "data" in output]
        for cell in notebook.cells
        if cell.cell_type == "code"
    )
    assert "<td>num_d2d</td><td>5</td>" in config[0]["text/html"]
    assert ["image/png" in shown for shown in look] == [True, False]
    assert "<th>starved</th>" in report[0]["text/html"] and len(report[0]["text/plain"]) < 2500
    assert ["image/png" in shown for shown in curve + cdf + sweeps] == [True] * 6


def test_the_tutorial_is_the_study_with_its_outputs_saved():
    cells = [
        cell for cell in nbformat.read(ROOT / "docs/tutorial.ipynb", 4).cells if cell.cell_type == "code"
    ]
    code, script = "\n".join(cell.source for cell in cells), (ROOT / "scripts/study.py").read_text()
    shared = script[script.index("def inversion") : script.index("report.to_latex")].splitlines()
    assert [line for line in shared if line.split("  # type")[0] not in code] == []
    assert sum("image/png" in output.get("data", {}) for cell in cells for output in cell.outputs) == 7
