"""The meter: a game that deals the scoring drops to any loop, and records the moves made on them."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import numpy as np

from d2d_gym.game.game import Game
from d2d_gym.game.move import Info
from d2d_gym.support.errors import InputError

# While a policy is scored: the games whose true gains it has read. Only a meter shows the scored drop.
READS: ContextVar[set[Game] | None] = ContextVar("reads", default=None)


class EarlyEndError(InputError):
    """A loop or a wrapper ended an episode after fewer `steps` than are scored."""

    def __init__(self, steps: int, length: int) -> None:
        super().__init__(steps, length)
        self.steps, self._length = steps, length

    def __str__(self) -> str:
        fix = f"play whole episodes, or score with episode_length={self.steps}"
        return f"The loop or a wrapper ends the episode after {self.steps} of {self._length} steps; {fix}."


class Meter(Game):
    """Stands in for a view's game while a loop is scored. Call `load`, then `deal`.

    A reset starts the next drop, whatever its seed. A drop is used up by its first move.

    Attributes:
        complete: turns the loop's joint actions (B, K, L) into those that are played, as in a team.
        finished: for each episode since the last `collect`, its place in the batch, its drop's number and
            its moves (steps, K * L).
        refusal: why the loop cannot be scored. It is not raised here, as that would end a worker process.
    """

    is_scored = True
    complete: Callable[[Game, np.ndarray], np.ndarray] | None = None
    refusal: InputError | None = None

    def load(self, keys: np.ndarray, recording: np.ndarray | None, closed: bool) -> None:
        """Take the drops to deal, as `Game.start` does."""
        self._keys, self._recording, self._closed = keys, recording, closed
        self._moves = np.empty((self.rules.episode_length, self.count, self.network.links.size), np.float32)
        self.finished: list[tuple[int, int, np.ndarray]] = []
        self._ends: set[int] = set()

    def deal(self, numbers: np.ndarray, stride: int) -> None:
        """Give the batch the drops `numbers` (B,) next, and then those `stride` further on each time.

        An episode whose number is past the last drop repeats an earlier one, and does not count.
        """
        self._numbers, self._stride, self.now = numbers, stride, None

    def reset(self, seeds: Any = None, recording: np.ndarray | None = None, mask: Any = None) -> None:
        if recording is not None:
            self.refusal = InputError(
                "The loop resets the env to gains of its own, so it does not play the scoring drops; leave "
                "that option out, and pass them as evaluate(..., gains=...)."
            )
        numbers, length = self._numbers, self.rules.episode_length
        if self.now is not None:
            steps = self.steps if mask is None else self.steps * mask
            for step, number in zip(steps.tolist(), numbers.tolist(), strict=True):
                if 0 < step < length and number < len(self._keys):
                    self.refusal = self.refusal or EarlyEndError(step, length)
            numbers = numbers + self._stride * (steps > 0)
        chosen, whole = numbers % len(self._keys), mask is None or mask.all()
        recording = None if self._recording is None else self._recording[chosen]
        self.start(self._keys[chosen], recording, self._closed, None if whole else mask)
        self._numbers, self._ends = numbers, {length} if whole else self._ends | {self.state.clock + length}

    def step(self, joint: np.ndarray, advance: bool = True) -> Info:
        state, length = self.now or self.state, self.rules.episode_length
        if self.complete is not None and advance:
            joint = self.complete(self, joint.reshape(state.powers_w.shape))
        info = Game.step(self, joint, advance)
        self._moves[state.clock % length] = joint.reshape(self.count, -1)
        if advance and state.clock + 1 in self._ends:
            moves = self._moves[np.arange(state.clock + 1, state.clock + 1 + length) % length]
            ended = np.flatnonzero((self.steps == length) & (self._numbers < len(self._keys)))
            self.finished += [(place, self._numbers[place], moves[:, place]) for place in ended.tolist()]
        return info

    def collect(self) -> list[tuple[int, int, np.ndarray]]:
        """Return the finished episodes and forget them, or raise the refusal."""
        if self.refusal is not None:
            raise self.refusal
        finished, self.finished = self.finished, []
        return finished
