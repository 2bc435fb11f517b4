"""The environment ids. A released id never changes: a change is a new version beside it."""

from typing import Any, NamedTuple

import gymnasium as gym

DEFAULT = "D2DUnderlay-v0"
SOLO = "D2DUnderlaySolo-v0"


class Scenario(NamedTuple):
    summary: str
    cell: dict[str, Any]


SCENARIOS = {
    DEFAULT: Scenario("the paper's cell: 5 pairs, 3 channels, gains fixed within an episode", {}),
    "D2DUnderlayDense-v0": Scenario("25 pairs on 25 channels", {"num_d2d": 25, "num_cellular": 25}),
    "D2DUnderlayFading-v0": Scenario(
        "fading that moves every step, known one step late", {"fading_correlation": 0.9, "csi_delay_steps": 1}
    ),
    "D2DUrban-v0": Scenario(
        "3GPP path loss at 2 GHz, shadowing, thermal noise, walking UEs",
        {
            "path_loss": "3gpp-d2d",
            "bs_path_loss": "3gpp-uma",
            "bandwidth_hz": 180e3,
            "noise_figure_db": 7.0,
            "speed_m_s": 3 / 3.6,
        },
    ),
}


def register() -> None:
    # The views check call order and actions themselves, so Gymnasium's two checking wrappers are left off.
    unwrapped: dict[str, Any] = {"order_enforce": False, "disable_env_checker": True}
    for name in SCENARIOS:
        gym.register(
            name,
            entry_point="d2d_gym.envs.joint:JointEnv",
            vector_entry_point="d2d_gym.envs.vector:BatchedEnv",
            kwargs={"scenario": name},
            **unwrapped,
        )
    gym.register(SOLO, entry_point="d2d_gym.envs.solo:SoloEnv", **unwrapped)
