"""A custom placement: all pairs crowd into a hotspot near the base station."""

import numpy as np

import d2d_gym


def hotspot(rng: np.random.Generator, config: d2d_gym.CellConfig) -> d2d_gym.Layout:
    tx_m = rng.normal((150, 0), 30, (config.num_d2d, 2))
    cellular_m = rng.uniform(-300, 300, (config.num_cellular, 2))
    return d2d_gym.Layout(tx_m, tx_m + rng.normal(0, 8, tx_m.shape), cellular_m)


d2d_gym.register("Hotspot-v0", placement=hotspot, num_d2d=8)

if __name__ == "__main__":
    print(d2d_gym.evaluate(["dinkelbach", "random"], "Hotspot-v0", episodes=100))
