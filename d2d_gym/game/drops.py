"""The drops that policies are scored on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from d2d_gym.game.game import Game
from d2d_gym.game.scenario import Scenario
from d2d_gym.radio import draws


@dataclass(frozen=True)
class Drops:
    """The first `count` drops of a random stream, or of a `recording` of shape (count, steps, K, L, L).

    Attributes:
        closed: whether arrivals stop early, so that every packet is delivered or dropped within the episode.
        regret: whether to measure exploitability, which requires computing best responses.
    """

    count: int
    seed: int
    stream: int = draws.SCORING
    recording: np.ndarray | None = None
    closed: bool = True
    regret: bool = True

    @cached_property
    def keys(self) -> np.ndarray:
        return draws.stream_keys(self.seed, self.stream, 0, self.count)

    def start(self, scenario: Scenario, first: int, last: int) -> Game:
        """Return a new game at the start of the drops from `first` up to, but excluding, `last`."""
        game = Game(scenario, last - first)
        recording = self.recording
        game.start(self.keys[first:last], None if recording is None else recording[first:last], self.closed)
        game.is_scored = True
        game.state.episodes.drawn = np.arange(first, last, dtype=np.int64)
        return game
