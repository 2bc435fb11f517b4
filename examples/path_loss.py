"""A custom path loss: free space at 2 GHz, and a wall of 20 dB along the y axis."""

import numpy as np

import d2d_gym


def through_a_wall(tx_m: np.ndarray, rx_m: np.ndarray) -> np.ndarray:
    distance_m = np.maximum(np.linalg.norm(tx_m - rx_m, axis=-1), 1)
    return 38.5 + 20 * np.log10(distance_m) + 20 * (tx_m[..., 0] * rx_m[..., 0] < 0)


d2d_gym.register("Wall-v0", path_loss=through_a_wall, cell_radius_m=50, noise_power_w="-100 dBm")

if __name__ == "__main__":
    print(d2d_gym.evaluate(["dinkelbach", "open-loop"], "Wall-v0", episodes=100))
