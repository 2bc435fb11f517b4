"""A custom mobility model: pairs of cars that drive along a road at 30 m/s."""

from dataclasses import replace

import numpy as np

from d2d_gym import CellConfig, Layout, evaluate, register


def on_the_road(rng: np.random.Generator, config: CellConfig) -> Layout:
    tx_m = np.c_[rng.uniform(-400, 400, config.num_d2d), np.full(config.num_d2d, 50)]
    return Layout(tx_m, np.add(tx_m, (20, 0)), rng.uniform(-300, 300, (config.num_cellular, 2)))


def drive(layout: Layout, rng: np.random.Generator, config: CellConfig) -> Layout:
    step_m = (30 * config.step_duration_s, 0)
    return replace(layout, d2d_tx_m=np.add(layout.d2d_tx_m, step_m), d2d_rx_m=np.add(layout.d2d_rx_m, step_m))


register("Road-v0", placement=on_the_road, mobility=drive, step_duration_s=0.001)

if __name__ == "__main__":
    print(evaluate(["dinkelbach", "random"], "Road-v0", episodes=100))
