import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import IDS, rows_of
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from d2d_gym import InputError, evaluate
from d2d_gym.agents import Curves


def points(directory):
    return [
        (event.step, event.value) for event in EventAccumulator(str(directory)).Reload().Scalars("eval/score")
    ]


def test_a_policy_and_the_baselines_share_a_chart(tmp_path):
    curves = Curves(tmp_path, IDS[0], episodes=10)
    first, last = curves.log(0, "random"), curves.log(500, "dinkelbach")
    assert points(tmp_path / "agent") == [
        (0, pytest.approx(first["score"])),
        (500, pytest.approx(last["score"])),
    ]
    assert points(tmp_path / "dinkelbach") == [(step, pytest.approx(last["score"])) for step in (0, 500)]
    assert last["score"] != evaluate("dinkelbach", episodes=10).policies["dinkelbach"]["score"]
    assert curves.plot().axes[0].lines[0].get_ydata().tolist() == [first["score"], last["score"]]
    curves.to_csv(tmp_path / "curve.csv")
    assert len(rows_of(tmp_path / "curve.csv")) == 10
    with pytest.raises(InputError, match="not the name of a baseline"):
        curves.log(1, "random", name="nash")


def test_logging_changes_neither_the_env_nor_the_generators(tmp_path):
    def future(log):
        env = gym.make(IDS[0])
        env.reset(seed=0), torch.manual_seed(0)
        if log:
            Curves(tmp_path, env, episodes=2).log(0, lambda seen: torch.rand(18))
        return env.step(np.zeros(18))[0], env.reset()[0], torch.rand(1).item()

    np.testing.assert_equal(future(True), future(False))
