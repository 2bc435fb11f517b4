"""No output replaces an input, by any name."""

import os
import shutil
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from helpers import IDS, LOCAL_PPO

from d2d_gym import CellConfig, InputError, Layout, evaluate, sample_gains

SITE = Layout([(10, 0)], [(20, 0)], [(0, 50)])


def linked(make):
    return lambda name: make(name, f"link-{name}") or f"link-{name}"


SPELLINGS = {
    "same": str,
    "absolute": os.path.abspath,
    "detour": lambda name: f"missing/../{name}",
    "symlink": linked(os.symlink),
    "hard link": linked(os.link),
    "linked folder": lambda name: os.symlink(".", "here") or f"here/{name}",
}
SCORE = "evaluate", "random", "--episodes", 1
COMMANDS = [
    ("site.csv", (*SCORE, "--set", "layout=site.csv", "--csv")),
    ("site.csv", (*SCORE, "--config", "cell.toml", "--json")),
    ("cell.toml", (*SCORE, "--config", "cell.toml", "--trace")),
    ("g.npz", (*SCORE, "--gains", "g.npz", "--trace")),
    ("agent.png", ("render", "agent.png", "--out")),
    ("agent.png", (*SCORE, "--env", "D2DUnderlaySolo-v0", "--set", "opponents=agent.png", "--csv")),
    ("agent.png", ("leaderboard", "agent.png", "--episodes", 2, "--out")),
    ("my_own_rule.py", (*SCORE, "my_own_rule:play", "--json")),
]


@pytest.fixture
def inputs(cli):
    SITE.to_csv("site.csv")
    Path("cell.toml").write_text('layout = "site.csv"')
    np.savez("g.npz", gains=sample_gains(CellConfig(), 2))
    shutil.copy(LOCAL_PPO, "agent.png")
    Path("my_own_rule.py").write_text("play = lambda seen: [0.0] * 18")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    yield
    sys.modules.pop("my_own_rule", None)
    assert before == {path: path.read_bytes() for path in before}


@pytest.mark.slow
@pytest.mark.parametrize("spell", SPELLINGS.values(), ids=SPELLINGS)
@pytest.mark.parametrize(("name", "command"), COMMANDS)
def test_a_command_keeps_what_it_reads(cli, inputs, name, command, spell):
    code, _, err = cli(*command, spell(name))
    assert code == 2 and "is an input" in err


@pytest.mark.parametrize("spell", SPELLINGS.values(), ids=SPELLINGS)
def test_a_function_keeps_what_it_reads(inputs, spell):
    other, report = spell("g.npz"), evaluate("random", gains="g.npz")
    calls = [
        lambda: evaluate("random", gains="g.npz", trace=other),
        lambda: evaluate("random", gym.make(IDS[0], gains="g.npz"), trace=other),
        lambda: evaluate("random", config="cell.toml", episodes=1, trace="site.csv"),
        lambda: report.to_json(other),
        lambda: report.to_csv(other),
    ]
    for call in calls:
        with pytest.raises(InputError, match="is an input"):
            call()


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("results.csv", ("sweep", "--algo", "random", "--episodes", 2, "--jobs", 1, "--out", ".")),
        ("comparison.png", (*SCORE, "--plot", ".")),
    ],
)
def test_a_folder_of_outputs_keeps_an_input(cli, name, command):
    SITE.to_csv(name)
    code, _, err = cli(*command, "--set", f"layout={name}")
    assert code == 2 and "is an input" in err and Layout.from_csv(name) == SITE


def test_a_layout_can_be_read_and_saved_again(inputs):
    Layout.from_csv("site.csv").to_csv("site.csv")
    assert Layout.from_csv("site.csv") == SITE
