"""The published learners on the Gaussian channel, and the graph network's way out of full power."""

import importlib
import runpy
import sys

import pytest
import torch
from helpers import GAUSSIAN, ROOT

import d2d_gym
from d2d_gym import differentiable, load_report
from d2d_gym.agents import train

RESULTS = ROOT / "docs/results" / GAUSSIAN


@pytest.fixture(autouse=True)
def in_the_checkout(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    threads = torch.get_num_threads()
    yield
    torch.set_num_threads(threads)


@pytest.mark.parametrize(
    ("name", "least"), [("sun", 0.97), ("pcnet", 1.0), ("uwmmse", 0.99), ("learned-global", 0.98)]
)
def test_a_published_row_has_its_share_of_wmmse(name, least):
    report = load_report(RESULTS / f"{name}.json").merge(load_report(RESULTS / "wmmse.json"))
    row = report.policies[name]
    assert min(row.get("seed_scores") or [row["score"]]) > least * report.policies["wmmse"]["score"]


@pytest.mark.slow
def test_igcnet_is_above_wmmse_at_20_links():
    policies = {"igcnet": f"scripts.published.igcnet:load:{RESULTS}/igcnet/0.npz", "wmmse": "wmmse"}
    report = d2d_gym.evaluate(policies, GAUSSIAN, num_d2d=20)
    assert report.compare("igcnet", "wmmse", "score").ratio > 1.01


def test_the_ensemble_gives_the_first_episodes_of_its_file():
    seed = f"scripts.published.pcnet:load:{RESULTS}/pcnet/0.npz"
    played = d2d_gym.evaluate({"own": seed}, GAUSSIAN, episodes=30).episodes["own"]["score"]
    stored = load_report(RESULTS / "pcnet.json").to_dict()["policies"]["pcnet"]["episode_scores"][0]
    assert played == pytest.approx(stored[:30], rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        "sun --labelled 5000 --drops 50000",
        "pcnet --drops 1 --batch 128",
        "igcnet --drops 1",
        "uwmmse --drops 1",
    ],
)
def test_a_script_learns_and_keeps_its_run(command, tmp_path, monkeypatch):
    name, *flags = command.split()
    words = [
        name,
        *flags,
        "--links",
        "5",
        "--seeds",
        "4",
        "--episodes",
        "100",
        "--out",
        str(tmp_path / "run"),
    ]
    monkeypatch.setattr("sys.argv", words)

    def run():
        sys.modules.pop(f"scripts.published.{name}", None)
        runpy.run_module(f"scripts.published.{name}", run_name="__main__", alter_sys=True)

    run()
    report = load_report(tmp_path / "run.json")
    full = d2d_gym.evaluate("max-power", GAUSSIAN, num_d2d=5, episodes=100).policies["max-power"]
    assert report.policies[name]["score"] > 1.2 * full["score"]
    with pytest.raises(SystemExit, match="2"):
        run()


def test_unfolded_wmmse_with_plain_weights_is_wmmse():
    network = importlib.import_module("scripts.published.uwmmse").Network()
    del network.a, network.b
    network.a, network.b = [lambda amplitudes: 1] * 100, [lambda amplitudes: 0] * 100
    gains = d2d_gym.sample_gains(GAUSSIAN, 50)
    found = differentiable.score(GAUSSIAN, gains, network(torch.tensor(gains)).numpy())
    assert found == pytest.approx(
        differentiable.score(GAUSSIAN, gains, d2d_gym.solve("wmmse", GAUSSIAN, gains)), rel=1e-4
    )


@pytest.mark.slow
def test_the_graph_network_does_not_stay_at_full_power(tmp_path, few_validations):
    train(tmp_path / "run", algo="gnn", env=GAUSSIAN, steps=300_000)
    report = d2d_gym.evaluate({"gnn": tmp_path / "run", "wmmse": "wmmse"}, GAUSSIAN, episodes=200)
    assert report.compare("gnn", "wmmse", "score").ratio > 0.9
