"""The shipped `learned-*` agents, on the drops of the leaderboard."""

import pytest

from d2d_gym import evaluate
from d2d_gym.agents.loading import SHIPPED
from d2d_gym.support.archives import read_checksummed

FILES = sorted(SHIPPED.glob("*/*.npz"))


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_file_is_small_and_is_the_whole_run_of_seed_0_on_its_id(path):
    meta, _ = read_checksummed(path, "agent", 1)
    settings = meta["settings"]
    assert path.stat().st_size < 10**6 and meta["command"].startswith("d2d-gym train --seed 0")
    assert settings["env"] == path.parent.name and meta["steps"] >= settings["recipe"]["steps"]
    assert settings["algo"] == ("gnn" if path.stem == "global" else "rloo")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env", "name", "published"),
    [
        ("D2DUnderlay-v0", "learned-local", 1.128),
        ("D2DUnderlay-v0", "learned-neighbours", 1.145),
        ("D2DUnderlayCrowded-v0", "learned-local", 2.671),
        ("D2DUnderlayCrowded-v0", "learned-neighbours", 2.878),
        ("D2DUnderlayFading-v0", "learned-local", 0.944),
        ("D2DUnderlayDiscrete-v0", "learned-neighbours", 1.522),
        ("D2DUnderlayTraffic-v0", "learned-local", 1.226),
    ],
)
def test_an_agent_qualifies_with_its_share_of_nash(env, name, published):
    score = evaluate(name, env).policies[name]
    assert score["qualified"] and score["vs_nash"] == pytest.approx(published, abs=0.001)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env", "episodes", "name", "rival", "least"),
    [
        ("D2DUnderlayCrowded-v0", 100, "learned-global", "optimum", 0.96),
        ("D2DUnderlayTraffic-v0", 200, "learned-local", "lookahead", 1),
        ("D2DUrban-v1", 1000, "learned-neighbours", "pricing", 1),
    ],
)
def test_an_agent_qualifies_with_its_share_of_a_rival(env, episodes, name, rival, least):
    report = evaluate([name, rival], env, episodes=episodes)
    assert report.policies[name]["qualified"] and report.compare(name, rival).ci[0] > least
