"""The built wheel, used as a user would: from a directory with an `agents` folder of its own."""

import os
import shutil
import subprocess
import sys
import zipfile

import pytest
from helpers import ROOT, python

from d2d_gym.game.ids import SCENARIOS

FIRST_STEP = """
import d2d_gym, gymnasium
env = gymnasium.make("D2DUnderlay-v0")
env.reset(), env.step(env.action_space.sample())
print(d2d_gym.__file__)
"""
WITHOUT_EXTRAS = """
import sys
sys.modules.update(dict.fromkeys(["torch", "stable_baselines3", "tensorboard"]))
import d2d_gym, d2d_gym.cli, gymnasium
env = gymnasium.make("D2DUnderlay-v0")
env.step(d2d_gym.make_policy("learned-local", env).predict(env.reset()[0])[0])
sys.argv, sys.stderr = ["d2d-gym", "train"], sys.stdout
try:
    d2d_gym.cli.main()
except SystemExit as stop:
    print(stop.code)
"""
WITH_EXTRAS = """
import runpy, sys
for command in ("train --steps 1 --hp parallel_ues=16 --out run", "evaluate run learned-global --episodes 2"):
    sys.argv = ["d2d-gym", *command.split(), "--env", "GaussianIC-v0", "--set", "num_d2d=2"]
    try:
        runpy.run_module("d2d_gym", run_name="__main__")
    except SystemExit as stop:
        assert not stop.code
"""


@pytest.mark.slow
def test_the_wheel(tmp_path):
    # A checkout without its two links, as on Windows, built through an sdist.
    source, site, work = tmp_path / "source", tmp_path / "site", tmp_path / "work"
    for folder in ("d2d_gym", "agents", "baselines"):
        shutil.copytree(
            ROOT / folder,
            source / folder,
            ignore=shutil.ignore_patterns("__pycache__", "agents", "baselines"),
        )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    subprocess.run(
        [sys.executable, "-m", "build", "--no-isolation", source],
        check=True,
        capture_output=True,
        cwd=tmp_path,
    )
    with zipfile.ZipFile(next(source.glob("dist/*.whl"))) as wheel:
        wheel.extractall(site)
    assert [path.name for path in site.iterdir() if path.suffix != ".dist-info"] == ["d2d_gym"]
    assert len(list(site.glob("d2d_gym/agents/trained/*/local.npz"))) == len(
        SCENARIOS.keys() - {"D2DNewRadio-v0"}
    )

    # Files in the place of the cache directories make them unwritable, even for root.
    for package in [path.parent for path in site.rglob("__init__.py")]:
        (package / "__pycache__").touch()
    (tmp_path / "home").touch()
    for own in ("agents", "baselines"):
        (work / own).mkdir(parents=True)
        (work / own / "__init__.py").write_text("raise RuntimeError('the user owns this name')")
    variables = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    path = os.pathsep.join(map(str, (site, ROOT / "tests/startup")))
    options = {"cwd": work, "env": variables | {"PYTHONPATH": path, "HOME": str(tmp_path / "home")}}
    assert python(FIRST_STEP, **options).startswith(str(site))

    # The rest checks that the wheel is complete, which needs no compiler.
    options["env"]["NUMBA_DISABLE_JIT"] = "1"
    error, code = python(WITHOUT_EXTRAS, **options).splitlines()
    assert 'pip install ".[train]"' in error and code == "2"
    assert "learned-global" in python(WITH_EXTRAS, **options)
