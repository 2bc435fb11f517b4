"""All that changes in a game. A step makes a new state, so one that fails leaves the old one whole."""

from dataclasses import dataclass

import numpy as np

from d2d_gym.game.traffic import FullBuffer
from d2d_gym.radio.channel import Channel


@dataclass(slots=True)
class Episodes:
    """Each cell's episode. All have shape (B,).

    Attributes:
        keys: name its drop.
        began: the clock at its start.
        seeds, drawn: the cell's seed, and how many drops it has drawn since it was seeded.
        recording: the caller's gains, if all cells began on them together.
        closed: whether packets stop arriving in time for all to end within the episode.
    """

    keys: np.ndarray
    began: np.ndarray
    seeds: np.ndarray
    drawn: np.ndarray
    recording: np.ndarray | None = None
    closed: bool = False


@dataclass(slots=True)
class State:
    """B cells between two moves.

    Attributes:
        channel, traffic: what the next move will meet.
        powers_w, interference_noise_w, rate: the last move and what receivers heard, (B, K, L), and the rates, (B, U).
        played_on, joint: the gains and joint actions of that move. An episode starts with silence.
    """

    episodes: Episodes
    clock: int
    channel: Channel
    traffic: FullBuffer
    powers_w: np.ndarray
    interference_noise_w: np.ndarray
    rate: np.ndarray
    played_on: np.ndarray
    joint: np.ndarray
