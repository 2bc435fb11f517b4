"""Files in format 1, as they were first written. Every release must open them: never regenerate them."""

import shutil
from pathlib import Path

import pytest

from d2d_gym import CellConfig, Layout, evaluate
from d2d_gym.agents import train

STORED = Path(__file__).parent / "format1"


def test_a_scenario_and_its_layout():
    layout = Layout([(120, 40)], [(131.5, 44)], [(-200, 310)])
    expected = CellConfig(num_d2d=1, num_cellular=1, layout=layout, max_power_d2d_w=0.1)
    assert CellConfig.from_file(STORED / "scenario.toml") == expected


def test_a_run_scores_and_resumes(tmp_path):
    run = shutil.copytree(STORED / "run", tmp_path / "run")
    stored = evaluate({"run": run}, episodes=5).policies["run"]["sum_ee"]
    assert stored == pytest.approx(1933.0838211220137, rel=1e-6)
    train(run, resume=True, steps=320)
    assert evaluate({"run": run}, episodes=5).policies["run"]["sum_ee"] != stored


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "env", "steps", "stored", "resumed"),
    [
        ("rloo", "D2DUnderlay-v0", 2880, 2136.998818667571, 2144.0356937266347),
        ("discrete", "D2DUnderlayDiscrete-v0", 320, 133.69817969199661, 201.89901286451294),
        ("traffic", "D2DUnderlayTraffic-v0", 1600, 1557.3362188675335, 1559.5292294189933),
    ],
)
def test_a_run_of_the_second_release_scores_and_resumes(tmp_path, name, env, steps, stored, resumed):
    def sum_ee():
        return evaluate({"run": run}, env, episodes=5).policies["run"]["sum_ee"]

    run = shutil.copytree(STORED.with_name("release-0.2.0") / name, tmp_path / "run")
    assert sum_ee() == pytest.approx(stored, rel=1e-6)
    train(run, resume=True, steps=2 * steps)
    # A round of training magnifies the last bits, which depend on the processor.
    assert abs(sum_ee() - resumed) < 0.5 * abs(resumed - stored)
