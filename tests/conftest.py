import os
import signal

# Set before NumPy, torch or matplotlib load. Tests run in parallel, and open no window.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MPLBACKEND="agg")

import gc
import sys
from pathlib import Path

import pytest
from filelock import FileLock
from hypothesis import settings

from d2d_gym.support import jit

# A shell starts a background job with Ctrl-C ignored, and the processes that tests start would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("project", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("project")


def compile_in_turn(compile_for, signature, stoppable=jit._stoppable):
    """A worker waits for a kernel that another one is compiling, and then loads it from the cache."""
    kernel = compile_for.__self__.py_func.__qualname__
    with FileLock(Path(__file__).parents[1] / ".pytest_cache" / "compiling" / kernel):
        return stoppable(compile_for, signature)


jit._stoppable = compile_in_turn


def pytest_collection_finish():
    if torch := sys.modules.get("torch"):  # these checks of SB3's own calls take a tenth of its time
        torch.distributions.Distribution.set_default_validate_args(False)
    gc.freeze()  # the libraries stay for good, so no collection need visit them


@pytest.fixture(scope="session", autouse=True)
def short_validations():
    """The points of a learning curve cost more than most tests' training. No test needs them precise."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("d2d_gym.agents.curves.MOST_EPISODES", 16)
        yield


@pytest.fixture(scope="session")
def tiny_run(tmp_path_factory):
    """A finished PPO run of four small rounds. Copy it before changing it."""
    from helpers import TINY

    from d2d_gym.agents import train

    return train(tmp_path_factory.mktemp("runs") / "tiny", **TINY)


@pytest.fixture(autouse=True)
def forget_registered_ids():
    import gymnasium as gym

    before = set(gym.registry)
    yield
    for name in gym.registry.keys() - before:
        if "d2d_gym" in str(gym.registry[name].entry_point):
            del gym.registry[name]


@pytest.fixture
def few_validations(monkeypatch):
    """For tests of the final agent. Points on its curve are much of a short run's time."""
    monkeypatch.setattr("d2d_gym.agents.training.VALIDATIONS", 1)


@pytest.fixture(autouse=True)
def no_picture_of_a_run(monkeypatch):
    """Drawing takes longer than most tests' training. The demo's test and the wheel's still draw."""
    if training := sys.modules.get("d2d_gym.agents.training"):
        monkeypatch.setattr(training, "plot_learning_curve", lambda *curve: None)


@pytest.fixture
def untuned(monkeypatch):
    """For tests that hold at any settings of a rule. It keeps the nearest id's, without a search."""
    monkeypatch.setattr("d2d_gym.tuning.tuner._searched", lambda name, task, starts, start: start.settings)


BRIEF_SEARCHES = {}


@pytest.fixture
def briefly_tuned(monkeypatch):
    """For tests that need a rule's search to run, but not to converge. Its results have a separate cache."""
    monkeypatch.setattr("d2d_gym.tuning.score_search._SHORT_SEARCH_GENERATIONS", 1)
    monkeypatch.setattr("d2d_gym.tuning.tuner._search_cache", BRIEF_SEARCHES)


@pytest.fixture(autouse=True)
def full_searches_only_where_they_are_tested(request):
    if request.path.parent.name not in ("tuning", "baselines", "project"):
        request.getfixturevalue("briefly_tuned")


@pytest.fixture
def train_until_ctrl_c(monkeypatch):
    """Train, and press Ctrl-C in round `number`. `slow`, not the machine, says if that outlasts the grace."""
    from helpers import wait_until

    from d2d_gym.agents import train, training
    from d2d_gym.support import interrupts

    def run(out, number, slow=False, **options):
        learner = training.LEARNERS[options["algo"]]
        original = learner.train_round

        def interrupted(self, done, rounds):
            logged = original(self, done, rounds)
            if done + 1 == number:
                signal.raise_signal(signal.SIGINT)
                wait_until(lambda: not slow)  # only the interrupt ends a slow round
            return logged

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt, match="--resume"):
            patch.setattr(learner, "train_round", interrupted)
            patch.setattr(interrupts, "GRACE_S", 0.01 if slow else 600)
            train(out, **options)

    return run


@pytest.fixture
def cli(monkeypatch, capsys, tmp_path):
    """Run the command in this process, from an empty directory. Returns (exit code, stdout, stderr)."""
    from d2d_gym.cli import main

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("d2d_gym.support.progress._QUIET_S", 600)  # no extra lines on a slow machine

    def run(*args):
        monkeypatch.setattr("sys.argv", ["d2d-gym", *map(str, args)])
        with pytest.raises(SystemExit) as stop:
            main()
        out, err = capsys.readouterr()
        code = stop.value.code
        return (1, out, err + code) if isinstance(code, str) else (code or 0, out, err)

    return run
