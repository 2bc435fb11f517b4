"""The built-in placement and mobility models, by name."""

from d2d_gym.radio.custom_motion import CustomMotion
from d2d_gym.radio.downlink import HexDownlink, ReceiversWalk
from d2d_gym.radio.hexagons import HexCells
from d2d_gym.radio.motion import Motion, Walk
from d2d_gym.radio.placement import Config, CustomPlacement, Placement
from d2d_gym.radio.single_cell import SingleCell
from d2d_gym.radio.streets import CENTRE_M, CORNER_M, Drive, Streets

PLACEMENTS: dict[str, Placement] = {
    "uniform": SingleCell(),
    "hex-cells": HexCells(),
    "hex-downlink": HexDownlink(),
    "streets": Streets(CENTRE_M, common_lane=False),
    "streets-liang": Streets(CORNER_M, common_lane=True),
}
MOTIONS: dict[str, type[Motion]] = {"walk": Walk, "receivers-walk": ReceiversWalk}


def placement_of(config: Config) -> Placement:
    return CustomPlacement() if callable(config.placement) else PLACEMENTS[config.placement]


def motion_of(config: Config) -> type[Motion] | None:
    """Return the scenario's mobility model, or None if the devices are static."""
    if callable(config.mobility):
        return CustomMotion
    if not config.speed_m_s:
        return None
    has_cars = isinstance(placement_of(config), Streets) and config.layout is None
    return Drive if has_cars and config.mobility == "walk" else MOTIONS[config.mobility]


def shares_devices(config: Config) -> bool:
    """Whether a device may serve several links."""
    return bool(config.layout.devices if config.layout else placement_of(config).shares_devices)
