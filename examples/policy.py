"""A custom policy: each UE transmits only on its best channel, 15 dB below its power limit."""

import numpy as np

import d2d_gym

CHANNELS = 3


def best_channel(observations: np.ndarray) -> np.ndarray:
    usable, quality = observations[:, :CHANNELS], observations[:, 3 * CHANNELS : 4 * CHANNELS]
    best = np.where(usable > 0, quality, -np.inf).argmax(axis=1)
    return np.where(best[:, None] == np.arange(CHANNELS), 0.5, -1.0)


if __name__ == "__main__":
    print(d2d_gym.evaluate([d2d_gym.per_ue(best_channel), "dinkelbach"], episodes=100))
