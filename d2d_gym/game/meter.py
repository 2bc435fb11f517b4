"""`Meter`: a game that supplies the scoring drops to a user's loop, and records the loop's actions."""

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from d2d_gym.game.applying_controls import entries_or_defaults
from d2d_gym.game.game import Game
from d2d_gym.game.objectives import Constraints
from d2d_gym.game.scenario import Scenario
from d2d_gym.game.step import Info
from d2d_gym.support.errors import InputError


@dataclass
class AccessLog:
    """The privileged information that a user's code accessed while it was scored.

    Attributes:
        games_read: the games whose true gains the code read. Only a `Meter` holds the drop being scored.
        scenarios_asked: the scenario of each policy from `make_policy` that the code called.
    """

    games_read: set[Game] = field(default_factory=set)
    scenarios_asked: set[Scenario] = field(default_factory=set)


ACCESS_LOG: ContextVar[AccessLog | None] = ContextVar("access_log", default=None)


class Finished(NamedTuple):
    """An episode that a loop has completed.

    Attributes:
        place, number: the environment index, and the number of the drop.
        joint_actions: the joint actions, shape (steps, K * L).
        reward_input_sums: the three arrays of `reward_inputs`, each summed over the steps. Shape (3, U).
    """

    place: int
    number: int
    joint_actions: np.ndarray
    reward_input_sums: np.ndarray


def reward_inputs(constraints: Constraints, info: Info) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return what determines a step's rewards besides the powers: each UE's rate, shortfall and weight."""
    return info["rate"], info["cost"], constraints.weight


class EarlyEndError(InputError):
    """A loop or a wrapper ended an episode after `steps` steps, before the scored episode length."""

    def __init__(self, steps: int, length: int) -> None:
        super().__init__(steps, length)
        self.steps = steps
        self._length = length

    def __str__(self) -> str:
        fix = f"Run complete episodes, or evaluate with episode_length={self.steps}"
        return f"The loop or a wrapper ended the episode after {self.steps} of {self._length} steps. {fix}."


class Meter(Game):
    """Replaces an environment's game while a loop is scored. Call `load`, and then `assign_drops`.

    A reset ignores its seed and starts the next drop. A drop counts as used after its first step.

    Attributes:
        complete: converts the loop's joint actions (B, K, L) to the applied ones, such as a whole team's.
        finished: the episodes completed since the last `collect`.
        scenario: holds the objective used for scoring. `rules` may have another one, to shape the rewards.
        refusal: why the loop cannot be scored. It is stored, since raising it would end a worker process.
    """

    is_scored = True
    complete: Callable[[Game, np.ndarray], np.ndarray] | None = None
    refusal: InputError | None = None

    @property
    def joint_size(self) -> int:
        return (self.controls or self.actions).idle.size

    def load(self, keys: np.ndarray, recording: np.ndarray | None, closed: bool) -> None:
        """Store the scoring drops. The arguments are those of `Game.start`."""
        self._keys = keys
        self._recording = recording
        self._closed = closed
        self._joint_actions = np.empty((self.rules.episode_length, self.count, self.joint_size), np.float32)
        self._reward_inputs = np.empty((3, self.rules.episode_length, self.count, self.config.num_ues))
        self.finished: list[Finished] = []
        self._ends: set[int] = set()

    def assign_drops(self, numbers: np.ndarray, stride: int) -> None:
        """Assign episodes: environment i runs `numbers[i]`, then `numbers[i] + stride`, and so on.

        An episode whose number is past the last drop repeats an earlier one, and does not count.
        """
        self._numbers = numbers
        self._stride = stride
        self.now = None

    def reset(self, seeds: Any = None, recording: np.ndarray | None = None, mask: Any = None) -> None:
        if recording is not None:
            self.refusal = InputError(
                "The loop passes its own gains to reset(), so it does not run on the scoring drops. Remove "
                "that reset option, and pass the gains as evaluate(..., gains=...)."
            )
        numbers = self._numbers
        length = self.rules.episode_length
        if self.now is not None:
            steps = self.steps if mask is None else self.steps * mask
            for step, number in zip(steps.tolist(), numbers.tolist(), strict=True):
                if 0 < step < length and number < len(self._keys):
                    self.refusal = self.refusal or EarlyEndError(step, length)
            numbers = numbers + self._stride * (steps > 0)
        chosen = numbers % len(self._keys)
        resets_all = mask is None or mask.all()
        recording = None if self._recording is None else self._recording[chosen]
        self.start(self._keys[chosen], recording, self._closed, None if resets_all else mask)
        self._numbers = numbers
        self._ends = {length} if resets_all else self._ends | {self.state.clock + length}

    def step(self, joint: np.ndarray, advance: bool = True) -> Info:
        state = self.now or self.state
        length = self.rules.episode_length
        if self.complete is not None and advance:
            joint = self.complete(self, self.shaped(joint))
        if self.controls is not None:
            joint = self.shaped(joint)
            joint = self.controls.joined(joint, entries_or_defaults(state, joint))
        info = Game.step(self, joint, advance)
        slot = state.clock % length
        self._joint_actions[slot] = joint.reshape(self.count, -1)
        self._reward_inputs[0, slot], self._reward_inputs[1, slot], self._reward_inputs[2, slot] = (
            reward_inputs(state.constraints, info)
        )
        if advance and state.clock + 1 in self._ends:
            actions = self._joint_actions[np.arange(state.clock + 1, state.clock + 1 + length) % length]
            ended = np.flatnonzero((self.steps == length) & (self._numbers < len(self._keys)))
            totals = self._reward_inputs.sum(axis=1)
            for index in ended.tolist():
                self.finished.append(
                    Finished(index, self._numbers[index], actions[:, index], totals[:, index])
                )
        return info

    def collect(self) -> list[Finished]:
        """Return and clear the finished episodes, or raise the stored error."""
        if self.refusal is not None:
            raise self.refusal
        finished = self.finished
        self.finished = []
        return finished
