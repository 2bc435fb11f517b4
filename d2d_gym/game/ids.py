"""The registered environments. If an environment's results change, a new version replaces the old one."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from d2d_gym.support.units import ThermalNoise, dbm_to_w

DEFAULT = "D2DUnderlay-v0"
SOLO = "D2DUnderlaySolo-v0"
JOINT_ENTRY_POINT = "d2d_gym.envs.joint:JointEnv"
SOLO_ENTRY_POINT = "d2d_gym.envs.solo:SoloEnv"
BATCHED_ENTRY_POINT = "d2d_gym.envs.vector:BatchedEnv"


class Preset(NamedTuple):
    """The definition of an environment id.

    Attributes:
        cell, game: the `CellConfig` fields and the game settings that differ from the defaults.
        rivals: the best classical rule at each information level: local, neighbours, global and oracle.
            A test compares these with the result files.
    """

    summary: str
    cell: dict[str, Any]
    game: Mapping[str, Any] = MappingProxyType({})
    rivals: tuple[str, ...] = ("price-local", "price-neighbours", "greedy", "optimum-score")


_URBAN = {
    "path_loss": "3gpp-d2d",
    "bs_path_loss": "3gpp-uma",
    "bandwidth_hz": 180e3,
    "noise_figure_db": 7.0,
    "speed_m_s": 3 / 3.6,
    "fading": "jakes",
    "frozen_shadowing": True,
}
SCENARIOS = {
    DEFAULT: Preset("the scenario of Zhou et al.: 5 pairs, 3 channels, gains fixed within an episode", {}),
    "D2DUnderlayDense-v0": Preset("25 pairs on 25 channels", {"num_d2d": 25, "num_cellular": 25}),
    "D2DUnderlayFading-v0": Preset(
        "time-varying fading, with CSI delayed by one step",
        {"fading_correlation": 0.9, "csi_delay_steps": 1},
        rivals=("price-local", "price-neighbours", "price-neighbours", "optimum-score"),
    ),
    "D2DUrban-v1": Preset(
        "3GPP path loss at 2 GHz, shadowing, thermal noise, walking UEs and Jakes fading",
        _URBAN,
    ),
    "D2DUnderlayCrowded-v0": Preset("20 pairs within 100 m", {"num_d2d": 20, "cell_radius_m": 100}),
    "D2DUnderlayDiscrete-v0": Preset(
        "12 pairs within 100 m, each choosing one of 4 channels and 9 power levels",
        {"num_d2d": 12, "num_cellular": 4, "cell_radius_m": 100},
        {"action": "discrete"},
    ),
    "D2DUnderlayTraffic-v1": Preset(
        "packet traffic with deadlines, under time-varying fading",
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
        ("lookahead",) * 4,
    ),
    "D2DAdHoc-v1": Preset(
        "50 pairs on one channel in a square, with no base station, scored by their sum rate",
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
        {"objective": "sum_rate"},
    ),
    "D2DUnderlayMultiCell-v0": Preset(
        "seven cells like that of Zhou et al., of radius 100 m, with wrap-around",
        {
            "num_d2d": 35,
            "num_cellular": 21,
            "num_sites": 7,
            "placement": "hex-cells",
            "wrap_around": True,
            "cell_radius_m": 100,
        },
    ),
    "HexDownlink-v0": Preset(
        "40 downlinks from 20 sites on one channel, with CSI delayed by one step",
        {
            "num_d2d": 40,
            "num_cellular": 0,
            "num_channels": 1,
            "num_sites": 20,
            "placement": "hex-downlink",
            "cell_radius_m": 800 / 3**0.5,
            "min_d2d_distance_m": 35,
            "mobility": "receivers-walk",
            "speed_m_s": 2.5,
            "step_duration_s": 0.02,
            "path_loss_exponent": 3.76,
            "reference_loss_db": 15.3,
            "shadowing_db": 10,
            "shadowing_distance_m": 10,
            "max_power_d2d_w": "38 dBm",
            "noise_power_w": ThermalNoise(dbm_to_w(-114)),
            "max_sinr_db": 30,
            "min_rate_d2d": 0,
            "csi_delay_steps": 1,
        },
        {"objective": "sum_rate", "reward_scale": 1, "qos_penalty": 10, "episode_length": 100},
    ),
    "D2DVehicles-v1": Preset(
        "four V2V links that each deliver one packet, sharing channels with four V2I links",
        {
            "num_d2d": 4,
            "num_cellular": 4,
            "fixed_cellular": True,
            "placement": "streets",
            "path_loss": "winner-b1",
            "bs_path_loss": "3gpp-v2i",
            "fading_per": "link",
            "fading_correlation": 0,
            "step_duration_s": 0.001,
            "bandwidth_hz": 1e6,
            "noise_figure_db": 0,  # the path losses include the receivers' noise figures
            "max_power_d2d_w": "23 dBm",
            "max_power_cellular_w": "23 dBm",
            "min_rate_d2d": 0,
            "min_rate_cellular": 0,
            "packet_d2d_bits": 16_960,
            "max_delay_d2d_s": 0.1,
        },
        {
            "objective": "sum_rate",
            "reward": "team",
            "action": "discrete",
            "levels_db": (-18, -8, 0),
            "traffic": "single",
            "episode_length": 100,
        },
        ("opportunistic", "opportunistic", "opportunistic", "nash"),
    ),
    "D2DUnderlayHarvest-v0": Preset(
        "the scenario of Zhou et al. with small batteries and energy harvesting",
        {"fading_correlation": 0.9, "battery_j": 0.006, "harvest_w": 0.04, "harvest_spell_s": 0.2},
        {"objective": "sum_rate", "episode_length": 200},
        ("lyapunov",) * 4,
    ),
    "D2DLongRun-v0": Preset(
        "12 pairs on one channel, each with a minimum mean rate over the episode",
        {
            "num_d2d": 12,
            "num_cellular": 0,
            "num_channels": 1,
            "area": "square",
            "cell_radius_m": 250,
            "min_d2d_distance_m": 10,
            "max_d2d_distance_m": 50,
            "path_loss": "dual-slope",
            "shadowing_db": 7,
            "fading_correlation": 0.9,
            "step_duration_s": 0.001,
            "max_power_d2d_w": "10 dBm",
            "noise_power_w": ThermalNoise(dbm_to_w(-104)),
            "min_rate_d2d": 0.75,
        },
        {"objective": "sum_rate", "average": "episode", "episode_length": 100},
        ("dual-local", "dual-local", "dual-wmmse", "dual-wmmse"),
    ),
    "D2DNewRadio-v0": Preset(
        "10 pairs at 30 km/h on 5G NR's link layer, with MCS selection and HARQ",
        {
            **_URBAN,
            "num_d2d": 10,
            "cell_radius_m": 150,
            "min_d2d_distance_m": 20,
            "max_d2d_distance_m": 50,
            "bandwidth_hz": 720e3,
            "step_duration_s": 0.001,
            "speed_m_s": 30 / 3.6,
            "csi_delay_steps": 1,
        },
        {"link": "nr", "link_adaptation": "agent", "average": "episode", "episode_length": 100},
        ("dual-local",) * 4,
    ),
    "GaussianIC-v0": Preset(
        "10 pairs on one channel, with Rayleigh fading and no path loss",
        {
            "num_d2d": 10,
            "num_cellular": 0,
            "num_channels": 1,
            "path_loss_exponent": 0,
            "max_power_d2d_w": 1,
            "noise_power_w": 1,
            "min_rate_d2d": 0,
        },
        {"objective": "sum_rate", "observation": "global", "episode_length": 1},
        ("price-local", "price-local", "greedy", "optimum-score"),
    ),
}


def tell_gymnasium(name: str, is_solo: bool, keywords: dict[str, Any]) -> None:
    # The environments check call order and actions themselves, so Gymnasium's checking wrappers are disabled.
    entry_points: Any = (
        {"entry_point": SOLO_ENTRY_POINT}
        if is_solo
        else {"entry_point": JOINT_ENTRY_POINT, "vector_entry_point": BATCHED_ENTRY_POINT}
    )
    gym.register(name, kwargs=keywords, order_enforce=False, disable_env_checker=True, **entry_points)


def register_ours() -> None:
    for name in SCENARIOS:
        tell_gymnasium(name, False, {"scenario": name})
    tell_gymnasium(SOLO, True, {})


def entry_point_of(spec: EnvSpec) -> str:
    """Return `module:attribute` for the class that a spec instantiates."""
    entry: Any = spec.entry_point or spec.vector_entry_point
    return entry if isinstance(entry, str) else f"{entry.__module__}:{getattr(entry, '__qualname__', '')}"


def registered_id(name: str) -> EnvSpec | None:
    """Return the spec of a user's id if it creates a d2d-gym environment without wrappers, or else None."""
    spec = gym.registry.get(name)
    if spec is None or name in (*SCENARIOS, SOLO) or spec.additional_wrappers:
        return None
    return (
        spec if entry_point_of(spec) in (JOINT_ENTRY_POINT, SOLO_ENTRY_POINT, BATCHED_ENTRY_POINT) else None
    )
