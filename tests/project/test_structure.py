import ast
import graphlib
import inspect

import pytest
from helpers import ROOT, python

import d2d_gym

LAYERS = [
    "support",
    "files",
    "radio",
    "game",
    "policies",
    "envs",
    "baselines",
    "scoring",
    "differentiable",
    "tuning",
    "reports",
    "leaderboard",
    "paper",
    "agents",
    "cli",
]


def imports_in(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    allowed = {*LAYERS[: LAYERS.index(layer) + 1], "__version__"}
    found = [parts for path in (ROOT / "d2d_gym" / layer).rglob("*.py") for parts in imports_in(path)]
    assert found
    assert {parts[1] for parts in found if parts[0] == "d2d_gym"} <= allowed
    outside = {parts[0] for parts in found}
    assert layer == "agents" or not outside & {"torch", "stable_baselines3", "tensorboard"}
    assert layer not in ("support", "files", "radio") or not outside & {"gymnasium", "pettingzoo"}


def test_no_modules_import_each_other_in_a_circle():
    paths = [path for layer in LAYERS for path in (ROOT / "d2d_gym" / layer).rglob("[!_]*.py")]
    modules = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in paths}
    graph = {
        module: {".".join(parts[:end]) for parts in imports_in(path) for end in (None, -1)} & modules.keys()
        for module, path in modules.items()
    }
    assert "d2d_gym.radio.physics" in graph["d2d_gym.radio.measurement"]
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(modules)


def test_the_env_and_the_baselines_load_no_torch_and_no_matplotlib():
    code = "import d2d_gym, sys; d2d_gym.evaluate(['se', 'learned-local'], episodes=2); print(*sys.modules)"
    assert not {"torch", "stable_baselines3", "matplotlib"} & set(python(code).split())


def test_the_public_surface_is_the_documented_one():
    page = (ROOT / "docs/api.md").read_text()
    for module in (d2d_gym, d2d_gym.baselines, d2d_gym.differentiable, d2d_gym.agents):
        section = page.split(f"## `{module.__name__}`\n")[1].split("\n## ")[0]
        listed = [line.split("`")[1].split("(")[0] for line in section.splitlines() if line.startswith("| `")]
        by_name_only = ["TorchRLEnv"] if module is d2d_gym.agents else []
        assert sorted(listed) == sorted(module.__all__ + by_name_only)
        assert all(inspect.getdoc(getattr(module, name)) for name in listed)


@pytest.mark.slow
def test_importing_all_names_leaves_the_start_method_of_processes_open():
    code = "from d2d_gym.agents import *; import multiprocessing as mp; print(mp.get_start_method(True))"
    assert python(code).split() == ["None"]
