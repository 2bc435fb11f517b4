"""Log the `eval/` charts of `d2d-gym train` from a custom training loop."""

import random
import re
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from d2d_gym.agents.curves import EventFile, Point, Validation, learning_curves, write_learning_curve
from d2d_gym.catalog.setup import scoring_setup
from d2d_gym.policies.layers import LayeredEnv
from d2d_gym.reports.evaluation import MAX_EPISODES
from d2d_gym.reports.labels import checked_keys
from d2d_gym.reports.line_plots import plot_lines
from d2d_gym.reports.rows import RESERVED
from d2d_gym.scoring.user_metrics import Functions, check_metrics
from d2d_gym.support.errors import InputError, brief, check_int
from d2d_gym.support.files import PathLike, check_output

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@contextmanager
def preserve_rng_and_env(env: Any) -> Iterator[None]:
    """Restore the environment and the global random generators (Python, NumPy, torch) on exit."""
    with ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        if torch := sys.modules.get("torch"):
            stack.enter_context(torch.random.fork_rng(devices=[]))
        if not isinstance(env, str | None):
            stack.enter_context(LayeredEnv(env).snapshot())
        yield


class Curves:
    """Record learning curves for any learning algorithm.

    Each call to `log` scores a policy on fixed validation drops. The scores are written to TensorBoard,
    in the same charts as the scores of the baselines.

    Args:
        logdir: The directory for the TensorBoard event files. New points are appended to existing ones.
        env: An environment id or an environment, as in `evaluate`.
        episodes: The number of validation episodes. The default is 400, or fewer in a large scenario.
        metrics: Custom metrics, as in `evaluate`. Each gets a curve, like the built-in report keys.
        settings: Any keyword of `gym.make`.

    Example:
        >>> curves = d2d_gym.agents.Curves("runs/mine", "D2DUnderlay-v0", episodes=10)
        >>> scores = curves.log(0, lambda observation: np.zeros(18))
        >>> figure = curves.plot("score")
    """

    def __init__(
        self,
        logdir: PathLike,
        env: Any = None,
        episodes: int | None = None,
        metrics: Functions | None = None,
        **settings: Any,
    ) -> None:
        check_output(logdir, directory=True)
        episodes = None if episodes is None else check_int("episodes", episodes, 1, MAX_EPISODES)
        self._env = env
        self._setup = scoring_setup(env, [], settings)
        self._history = list[Point]()
        with preserve_rng_and_env(env):
            self._validation = Validation(self._setup, episodes, check_metrics(metrics, RESERVED))
        self._logdir = Path(logdir)
        self._files = dict[str, EventFile]()

    def log(self, step: int, policy: Any, name: str = "agent") -> dict[str, float]:
        """Score a policy, and add the result to a curve.

        Scoring leaves the environment and the global random generators unchanged.

        Args:
            step: The training step at which to record the scores.
            policy: Any policy that `evaluate` accepts.
            name: The name of the curve. Use different names to compare algorithms or seeds in one chart.

        Returns:
            The scores, by report key.
        """
        step = check_int("step", step, 0, 2**62)
        baselines = self._validation.baselines
        if not isinstance(name, str) or name in baselines or not re.fullmatch(r"\w[\w .+=-]{0,99}", name):
            raise InputError(
                f"The curve name {brief(name)} is not valid. Use a short string of letters and digits, such "
                'as "seed 3", that is not the name of a baseline.'
            )
        with preserve_rng_and_env(self._env):
            scores = self._validation.score(self._setup.load(policy))
        is_new = all(step != earlier for earlier, _, _ in self._history)
        self._history.append((step, now_s := time.time(), {name: scores, **(baselines if is_new else {})}))
        for curve, scalars in self._history[-1][2].items():
            if curve not in self._files:
                self._files[curve] = EventFile(self._logdir / curve)
            self._files[curve].append([(step, now_s, scalars)])
        return {tag.removeprefix("eval/"): value for tag, value in scores.items()}

    def _logged(self) -> list[Point]:
        if not self._history:
            raise InputError("Nothing has been logged yet. Call log(step, policy) first.")
        return self._history

    def plot(self, metric: str = "score", path: PathLike | None = None) -> "Figure":
        """Plot the curves that this object has logged, and return the Matplotlib figure.

        Args:
            metric: The report key to plot.
            path: If given, the figure is also saved to this file.
        """
        tags = (tag for _, _, scalars in self._logged() for scores in scalars.values() for tag in scores)
        (metric,) = checked_keys([metric], [dict.fromkeys((tag.removeprefix("eval/") for tag in tags), 0.0)])
        lines = learning_curves(self._history, metric)
        baselines = self._validation.baselines
        agents_first = dict(sorted(lines.items(), key=lambda line: line[0] in baselines))
        repeated = [name for name, line in agents_first.items() if any(point.interval for point in line)]
        notes = [f"{name}: the mean and range of the values logged at each step." for name in repeated]
        for name in lines.keys() - baselines.keys():
            steps = [step for step, _, scalars in self._history if name in scalars]
            if len(set(steps)) == len(steps) and steps != sorted(steps):
                warnings.warn(
                    f"The steps logged for {name} are not in increasing order, but are drawn as one line. "
                    "If they come from several seeds, log each seed under a different name.",
                    stacklevel=2,
                )
        return plot_lines("steps", {metric: agents_first}, path, self._setup.rules.objective_name, notes)

    def to_csv(self, path: PathLike) -> None:
        """Write the scores that this object has logged to a CSV file, with one row per step and curve."""
        write_learning_curve(self._logged(), path)
