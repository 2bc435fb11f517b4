"""The user's module that the run in dynamics/ names."""

import numpy as np

import d2d_gym


class Charge(d2d_gym.Dynamics):
    def start(self, config, draws):
        return 1 + draws.uniform(1)

    def terms(self, state, config):
        return {"max_power_w": 0.05 * state[..., 0]}

    def advance(self, state, move, config, draws):
        return np.maximum(state - 2 * move.sent_w[..., None], 0)
