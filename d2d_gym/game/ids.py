"""The environment ids. A released id never changes: a change is a new version beside it."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import gymnasium as gym

DEFAULT = "D2DUnderlay-v0"
SOLO = "D2DUnderlaySolo-v0"


class Scenario(NamedTuple):
    """What an id stands for: a summary, and its own settings of the cell and of the game."""

    summary: str
    cell: dict[str, Any]
    game: Mapping[str, Any] = MappingProxyType({})


_URBAN = {
    "path_loss": "3gpp-d2d",
    "bs_path_loss": "3gpp-uma",
    "bandwidth_hz": 180e3,
    "noise_figure_db": 7.0,
    "speed_m_s": 3 / 3.6,
}
SCENARIOS = {
    DEFAULT: Scenario("the paper's cell: 5 pairs, 3 channels, gains fixed within an episode", {}),
    "D2DUnderlayDense-v0": Scenario("25 pairs on 25 channels", {"num_d2d": 25, "num_cellular": 25}),
    "D2DUnderlayFading-v0": Scenario(
        "fading that moves every step, known one step late", {"fading_correlation": 0.9, "csi_delay_steps": 1}
    ),
    "D2DUrban-v0": Scenario("3GPP path loss at 2 GHz, shadowing, thermal noise, walking UEs", _URBAN),
    "D2DUrban-v1": Scenario(
        "as v0, with Jakes fading, and interference as it was heard",
        _URBAN | {"fading": "jakes"},
        {"interference_feature": "heard"},
    ),
    "D2DUnderlayCrowded-v0": Scenario("20 pairs within 100 m", {"num_d2d": 20, "cell_radius_m": 100}),
    "D2DUnderlayDiscrete-v0": Scenario(
        "12 pairs within 100 m, each picking one of 4 channels and 9 levels",
        {"num_d2d": 12, "num_cellular": 4, "cell_radius_m": 100},
        {"action": "discrete"},
    ),
    "D2DUnderlayTraffic-v0": Scenario(
        "packets with deadlines, on fading that moves",
        {
            "bandwidth_hz": 180e3,
            "fading_correlation": 0.5,
            "packet_d2d_bits": 36_000,
            "packet_cellular_bits": 1_800,
            "max_delay_d2d_s": 0.1,
            "max_delay_cellular_s": 0.1,
            "packet_interval_s": 0.1,
            "sleep_power_w": 1e-4,
        },
        {"traffic": "periodic", "episode_length": 100},
    ),
    "D2DAdHoc-v0": Scenario(
        "50 pairs on one channel in a square, with no base station",
        {
            "num_d2d": 50,
            "num_cellular": 0,
            "num_channels": 1,
            "area": "square",
            "min_d2d_distance_m": 2,
            "max_d2d_distance_m": 65,
            "path_loss": "itu-1411",
            "carrier_ghz": 2.4,
            "shadowing_db": 8,
            "max_power_d2d_w": 10,
            "bandwidth_hz": 5e6,
            "noise_figure_db": 5,
            "min_rate_d2d": 0,
        },
    ),
}


def register() -> None:
    # The views check call order and actions themselves, so Gymnasium's two checking wrappers are left off.
    unwrapped: dict[str, Any] = {"order_enforce": False, "disable_env_checker": True}
    joint, batched = "d2d_gym.envs.joint:JointEnv", "d2d_gym.envs.vector:BatchedEnv"
    for name in SCENARIOS:
        gym.register(name, joint, vector_entry_point=batched, kwargs={"scenario": name}, **unwrapped)
    gym.register(SOLO, entry_point="d2d_gym.envs.solo:SoloEnv", **unwrapped)
