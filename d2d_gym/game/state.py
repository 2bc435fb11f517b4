"""All that changes in a game. A step makes a new state, so one that fails leaves the old one whole."""

from dataclasses import dataclass

import numpy as np

from d2d_gym.game.traffic import FullBuffer
from d2d_gym.radio.channel import Channel


@dataclass(slots=True)
class Episodes:
    """The episode at each place of a batch. The arrays have shape (B,).

    Attributes:
        keys: name its drop.
        began: the clock at its start.
        seeds, drawn: its place's seed, and how many drops it has drawn since it was seeded.
        recording: the caller's gains, if all episodes began on them together.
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
    """A batch of B episodes between two moves.

    Attributes:
        channel, traffic: what the next move will meet.
        powers_w, interference_noise_w: the last move, and what its receivers heard. Shape (B, K, L).
        rate: each UE's rate in that move, shape (B, U).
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
