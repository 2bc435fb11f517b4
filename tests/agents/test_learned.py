"""The shipped `learned-*` agents, on the drops of the leaderboard."""

import numpy as np
import pytest
from helpers import ROOT

from d2d_gym import InputError, evaluate, load_report, sweep
from d2d_gym.catalog.loading import load_policy
from d2d_gym.game.drops import Drops
from d2d_gym.game.ids import SCENARIOS
from d2d_gym.game.parts import parts_of
from d2d_gym.game.settings import resolve
from d2d_gym.learned.loading import SHIPPED
from d2d_gym.scoring.rollout import run_policy
from d2d_gym.support.archives import read_checksummed

FILES = sorted(SHIPPED.glob("*/*.npz"))


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_file_is_small_and_is_the_whole_run_of_seed_0_on_its_id(path):
    meta, _ = read_checksummed(path, "agent", 1)
    settings = meta["settings"]
    assert path.stat().st_size < 10**6 and meta["command"].startswith("d2d-gym train --seed 0")
    assert settings["env"] == path.parent.name and meta["steps"] >= settings["recipe"]["steps"]
    assert (settings["algo"] == "gnn") == (path.stem == "global") and not settings["recipe"].get(
        "constrained"
    )
    assert path.stem == "global" or (
        settings["recipe"]["in_watts"] and settings["recipe"]["other_cells_share"]
    )


def test_every_id_has_its_own_agents():
    # The shipped agents are model-based, and those learners know only Shannon's rates.
    for env in (env for env in SCENARIOS if resolve(env).rules.link == "shannon"):
        levels = {"local"} if parts_of(resolve(env)) else {"local", "neighbours"}
        assert levels <= {path.stem for path in FILES if path.parent.name == env}


@pytest.mark.slow
@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_an_agent_has_the_weights_and_the_episode_scores_of_its_result_file(path):
    env, name = path.parent.name, f"learned-{path.stem}"
    row = load_report(ROOT / "docs/results" / env / f"{name}.json").to_dict()["policies"][name]
    scenario = resolve(env).without_training_settings()
    policy = load_policy(name, scenario)
    assert row["source"]["weights_sha256"] == [policy.origin.weights_sha256]
    (stored,) = np.array(row["episode_scores"])
    stored = stored[: max(len(stored) // 10, 10)]
    played = run_policy(policy, scenario, Drops(len(stored), 0, regret=False)).metrics["score"]
    # Another processor can tip a choice in a few episodes.
    assert np.quantile(abs(played / stored - 1), 0.8) < 6e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    "grid",
    [
        {"max_power_d2d_w": ["5 dBm", "10 dBm", "33 dBm"]},
        {"min_rate_d2d": [3]},
        {"max_d2d_distance_m": [80]},
        {"num_d2d": [3, 30]},
    ],
    ids=lambda grid: next(iter(grid)),
)
def test_the_local_agent_stays_above_dinkelbach_in_other_cells(grid):
    for report in sweep(["learned-local", "dinkelbach"], grid=grid, episodes=100).reports:
        assert report.compare("learned-local", "dinkelbach", "score").ci[0] > 1.03


@pytest.mark.parametrize(("name", "env"), [("global", "D2DLongRun-v0"), ("neighbours", "D2DVehicles-v1")])
def test_a_level_without_an_agent_is_refused(name, env):
    with pytest.raises(InputError, match=f"learned-{name} is not available for {env}.*Use learned-local"):
        evaluate(f"learned-{name}", env, episodes=1)
