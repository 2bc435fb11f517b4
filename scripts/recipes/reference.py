"""What mappo.py and qmix.py share: their flags, their files, and the policy that they leave.

d2d-gym evaluate scripts.recipes.reference:load:RUN/weights.npz --env ID
"""

import argparse
import copy
import sys
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from torch import nn

import d2d_gym

POINTS = 20


def mlp(*sizes: int) -> nn.Sequential:
    layers = [part for pair in pairwise(sizes) for part in (nn.Linear(*pair), nn.ReLU())]
    return nn.Sequential(*layers[:-1])


class Actor(nn.Module):
    """An `mlp` as a per-UE policy. It outputs "powers", or the "values" or "logits" of discrete actions."""

    def __init__(self, network: nn.Module, outputs: str) -> None:
        super().__init__()
        self.network = copy.deepcopy(network).double()
        self.outputs = outputs
        self.rng = np.random.default_rng(0)

    @torch.no_grad()
    def forward(self, rows: np.ndarray) -> np.ndarray:
        values = self.network(torch.tensor(rows).double()).numpy()
        if self.outputs == "logits":
            values = values + self.rng.gumbel(size=values.shape)
        return values.clip(-1, 1) if self.outputs == "powers" else values.argmax(axis=-1)


def load(path: Path) -> Any:
    """Return the policy in a run's weights.npz."""
    arrays = dict(np.load(path))
    outputs = str(arrays.pop("outputs"))
    shapes = [array.shape for array in arrays.values() if array.ndim == 2]
    network = mlp(shapes[0][1], *(shape[0] for shape in shapes))
    network.load_state_dict({name: torch.tensor(array) for name, array in arrays.items()})
    return d2d_gym.per_ue(Actor(network, outputs))


class Run:
    """A run's folder, with its learning curves."""

    save_latest: ClassVar[Callable[[], None]] = lambda: None

    def __init__(self, name: str, flags: argparse.Namespace) -> None:
        self.name = name
        self.flags = flags
        self.out = flags.out or Path(f"runs/{name}-{flags.env}-{flags.seed}")
        if self.out.exists():
            raise d2d_gym.InputError(f"{self.out} exists; give another --out.")
        self.curves = d2d_gym.agents.Curves(self.out / "tensorboard", flags.env, min(flags.episodes, 400))
        self.points = 0
        self.logged_at = -1

    def log(self, steps: int, network: nn.Module, outputs: str, is_last: bool = False) -> None:
        """Score the network on validation drops, if the curve's next point is due."""
        Run.save_latest = partial(self._save, network, outputs)
        if steps * POINTS >= self.points * self.flags.steps or (is_last and steps > self.logged_at):
            self.points += 1
            self.logged_at = steps
            scores = self.curves.log(steps, d2d_gym.per_ue(Actor(network, outputs)))
            print(f"{steps:,} steps: validation score {scores['score']:.4g}", flush=True)
            self._save(network, outputs)

    def _save(self, network: nn.Module, outputs: str) -> None:
        """Write the weights and the curve. A file is replaced only by a whole one."""
        weights = {name: value.numpy() for name, value in network.state_dict().items()}
        unfinished = self.out / "unfinished.npz"
        try:
            np.savez(unfinished, outputs=outputs, **weights)
            unfinished.replace(self.out / "weights.npz")
        finally:
            unfinished.unlink(missing_ok=True)
        self.curves.to_csv(self.out / "learning_curve.csv")

    def finish(self, steps: int, network: nn.Module, outputs: str) -> None:
        """Score the last weights, and write the result file."""
        self.log(steps, network, outputs, is_last=True)
        report = d2d_gym.evaluate(
            {self.name: load(self.out / "weights.npz")}, self.flags.env, episodes=self.flags.episodes,
            methods={self.name: "model-free"}, train_steps={self.name: steps},
        )  # fmt: skip
        print(report)
        report.to_json(self.out / "result.json")


def main(train: Callable[[argparse.Namespace], None], **defaults: Any) -> None:
    """Call `train` with the command's flags. Each of `defaults` adds one."""
    parser = argparse.ArgumentParser(description=sys.modules[train.__module__].__doc__)
    parser.add_argument("env", metavar="ID")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--steps", type=lambda text: int(float(text)), default=10**6, help="in UE steps")
    parser.add_argument("--episodes", type=int, default=1000, help="to score on")
    parser.add_argument("--out", type=Path, help="the run's folder")
    for name, value in defaults.items():
        kind: Any = {"action": "store_true"} if value is False else {"type": type(value), "default": value}
        parser.add_argument(f"--{name.replace('_', '-')}", help="default: %(default)s", **kind)
    flags = parser.parse_args()
    torch.manual_seed(flags.seed)
    torch.set_num_threads(1)
    try:
        train(flags)
    except KeyboardInterrupt:
        Run.save_latest()
        parser.exit(130, "Stopped. The run's folder has the latest weights, if training had begun.\n")
    except (d2d_gym.InputError, OSError) as error:
        parser.error(str(error))
