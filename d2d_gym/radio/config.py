"""`CellConfig`: the radio settings of a scenario."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import InitVar, dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from d2d_gym.files.settings import read_scenario
from d2d_gym.radio.config_checks import (
    check_battery,
    check_channel,
    check_geometry,
    check_qos_and_noise,
)
from d2d_gym.radio.conflicts import reset_conflicts
from d2d_gym.radio.layout import Layout, as_layout, sizes_of
from d2d_gym.radio.parts import MOTIONS, PLACEMENTS
from d2d_gym.radio.path_loss import MODELS, PathLoss
from d2d_gym.radio.single_cell import AREAS
from d2d_gym.support import errors
from d2d_gym.support.errors import InputError, brief, check_int, check_keywords
from d2d_gym.support.fields import Tag, check_fields, choice, defaults_of, flag, integer, number, setting
from d2d_gym.support.files import PathLike, reading
from d2d_gym.support.signatures import checks_keywords
from d2d_gym.support.units import LIGHT_SPEED_M_S, ThermalNoise, thermal_noise_w

PerUE = float | tuple[float, ...]

MAX_D2D = 5000
MAX_CHANNELS = 1000
MAX_SITES = 1000
_DEFAULT_NOISE_W = 1e-7
# If no bandwidth is set, thermal noise is computed for one resource block.
_RESOURCE_BLOCK_HZ = 180e3
_DEFAULT_CHANNELS = 3


class _Derived(NamedTuple):
    """The two values that a config may derive from other settings, and the noise power as given."""

    num_channels: int
    noise_power_w: float
    given_noise_w: float | None


@checks_keywords
@dataclass(frozen=True, kw_only=True)
class CellConfig:
    """The radio settings of a scenario.

    The defaults are from Table I of Zhou et al., and docs/cells.md describes the models. Power limits, QoS
    targets, packet sizes and deadlines take either one value, or one value for each UE of that class.
    Powers are in watts, or are text such as "23 dBm". Rates are in bit/s/Hz.

    Args:
        num_d2d: N, the number of D2D pairs.
        num_cellular: the number of cellular UEs, one on each channel of each base station. Use 0 for a
            scenario with only D2D pairs.
        num_channels: K. It equals `num_cellular / num_sites`, and is free only if `num_cellular` is 0.
        num_sites, wrap_around: the number of base stations, and whether their hexagonal grid is a torus.
        fixed_cellular: whether cellular UEs always transmit at their power limit, so that only the pairs act.
        placement: "uniform", "hex-cells", "hex-downlink", "streets", "streets-liang", or a
            `function(rng, config)` that returns the `Layout` of one drop.
        mobility: "walk", "receivers-walk", or a `function(layout, rng, config)` that returns the `Layout` of
            the next step.
        cell_radius_m, area: the radius of a cell, and its shape ("disc" or "square").
        min_d2d_distance_m, max_d2d_distance_m: the bounds on the distance between a pair's two devices.
        min_distance_m: the path loss treats shorter distances as this distance.
        layout: fixed positions that override `placement`, as a `Layout` or the path of its CSV file.
        max_power_d2d_w, max_power_cellular_w: a UE's maximum transmit power, summed over all its channels.
        circuit_power_w, pa_efficiency: each device's circuit power, and its power amplifier's efficiency.
        noise_power_w: the noise power per channel. Alternatively, set `bandwidth_hz` and `noise_figure_db`.
            The default is 1e-7 W, or thermal noise with any built-in path loss other than "log-distance".
        min_rate_d2d, min_rate_cellular: the QoS requirement as a minimum rate.
        min_sinr_d2d_db, min_sinr_cellular_db: the QoS requirement as an SINR target. It sets the minimum rate
            to log2(1 + SINR).
        packet_d2d_bits, max_delay_d2d_s, packet_cellular_bits, max_delay_cellular_s: the packet size and
            delay bound of each class of UE.
        packet_interval_s, sleep_power_w: the time between packets, and the consumption of a silent device.
        battery_j, harvest_w: the capacity of a device's battery, and the power of its energy harvester.
        harvest_spell_s: the mean duration of a harvester's on and off periods. By default it is always on.
        max_interference_w: a threshold on the interference at the base station.
        max_sinr_db: a cap on the SINR that is used to compute the rate.
        path_loss, bs_path_loss: the name of a model, such as "log-distance" or "3gpp-d2d", or a function that
            returns the loss in dB. The function takes a distance in metres, or the positions `tx_m` and
            `rx_m`. If `bs_path_loss` is set, it applies to the paths that end at a base station.
        path_loss_exponent, reference_loss_db: the parameters of "log-distance".
        carrier_ghz, shadowing_db: the carrier frequency, and the standard deviation of log-normal shadowing.
        shadowing_distance_m: the distance over which the shadowing's correlation falls to 1/e (default 10 m).
        frozen_shadowing: whether the shadowing is constant during an episode, even if the UEs move.
        fading, rician_k_db: "rayleigh", "jakes", "none", or "rician" with its K factor.
        fading_per: with "device", links between the same two devices have the same fading. With "link", each
            link fades independently.
        fading_correlation, doppler_hz: either one sets the time correlation of the fading. If neither is
            set, the speed determines it.
        speed_m_s, step_duration_s: the speed of the UEs, and the duration of a step.
        csi_delay_steps, csi_error_db: the delay of the UEs' CSI, and the standard deviation of its error.

    Example:
        >>> config = d2d_gym.CellConfig(num_d2d=10, max_power_d2d_w="20 dBm")
        >>> config.gains_shape, config.powers_shape, config.num_ues
        ((3, 11, 11), (3, 11), 13)
    """

    num_d2d: int = integer(5, 1, MAX_D2D, Tag.SIZE)
    num_cellular: int = integer(_DEFAULT_CHANNELS, 0, MAX_CHANNELS, Tag.SIZE)
    num_channels: int = integer(None, 1, MAX_CHANNELS, Tag.SIZE)
    num_sites: int = integer(1, 1, MAX_SITES, Tag.SIZE, Tag.SITES)
    wrap_around: bool = flag(False, Tag.CHANNEL, Tag.SITES)
    fixed_cellular: bool = flag(False, Tag.SIZE)
    placement: str | Callable[..., Layout] = choice(
        "uniform", PLACEMENTS, Tag.CHANNEL, Tag.SITES, Tag.CODE, Tag.EVERYDAY_WORD
    )
    mobility: str | Callable[..., Layout] = choice("walk", MOTIONS, Tag.CHANNEL, Tag.CODE, Tag.EVERYDAY_WORD)
    cell_radius_m: float = number(500.0, 1e-3, 1e6, Tag.CHANNEL, Tag.GEOMETRY)
    area: str = choice("disc", AREAS, Tag.CHANNEL, Tag.GEOMETRY, Tag.EVERYDAY_WORD)
    min_d2d_distance_m: float | None = number(None, 0, 1e6, Tag.CHANNEL, Tag.GEOMETRY)
    max_d2d_distance_m: float = number(25.0, 1e-3, 1e6, Tag.CHANNEL, Tag.GEOMETRY)
    min_distance_m: float = number(1.0, 1e-3, 1e6, Tag.CHANNEL)
    layout: Layout | None = setting(None, Tag.CHANNEL, check=lambda _, value: as_layout(value))

    max_power_d2d_w: PerUE = number(0.2, 1e-12, 1e6, per="num_d2d")
    max_power_cellular_w: PerUE = number(0.2, 1e-12, 1e6, per="num_cellular")
    circuit_power_w: float = number(0.01, 0, 1e6)
    noise_power_w: float = number(None, 1e-30, 1e6)
    pa_efficiency: float = number(0.35, 1e-6, 1)
    bandwidth_hz: float | None = number(None, 1, 1e12)
    noise_figure_db: float | None = number(None, 0, 100)

    min_rate_d2d: PerUE = number(0.5, 0, 1e12, per="num_d2d")
    min_rate_cellular: PerUE = number(0.1, 0, 1e12, per="num_cellular")
    min_sinr_d2d_db: PerUE | None = number(None, -100, 200, per="num_d2d")
    min_sinr_cellular_db: PerUE | None = number(None, -100, 200, per="num_cellular")
    packet_d2d_bits: PerUE | None = number(None, 0, 1e12, per="num_d2d")
    max_delay_d2d_s: PerUE | None = number(None, 1e-9, 1e6, per="num_d2d")
    packet_cellular_bits: PerUE | None = number(None, 0, 1e12, per="num_cellular")
    max_delay_cellular_s: PerUE | None = number(None, 1e-9, 1e6, per="num_cellular")
    packet_interval_s: float | None = number(None, 1e-9, 1e6)
    sleep_power_w: float = number(0.0, 0, 1e6)
    battery_j: float | None = number(None, 1e-12, 1e12, Tag.PART)
    harvest_w: float = number(0.0, 0, 1e6)
    harvest_spell_s: float | None = number(None, 1e-9, 1e12)
    max_interference_w: PerUE | None = number(None, 1e-30, 1e6, per="num_cellular")
    max_sinr_db: float | None = number(None, -30, 200)

    path_loss: PathLoss = choice("log-distance", MODELS, Tag.CHANNEL, Tag.CODE)
    bs_path_loss: PathLoss | None = choice(None, MODELS, Tag.CHANNEL, Tag.CODE)
    path_loss_exponent: float = number(2.0, 0, 10, Tag.CHANNEL)
    reference_loss_db: float = number(0.0, -100, 300, Tag.CHANNEL)
    carrier_ghz: float = number(2.0, 0.1, 100, Tag.CHANNEL)
    shadowing_db: float | None = number(None, 0, 30, Tag.CHANNEL)
    shadowing_distance_m: float | None = number(None, 1e-3, 1e6, Tag.CHANNEL)
    frozen_shadowing: bool = flag(False, Tag.CHANNEL)
    fading: str = choice("rayleigh", ("rayleigh", "rician", "jakes", "none"), Tag.CHANNEL)
    fading_per: str = choice("device", ("device", "link"), Tag.CHANNEL, Tag.FADING)
    rician_k_db: float | None = number(None, -60, 60, Tag.CHANNEL)
    fading_correlation: float | None = number(None, -1, 1, Tag.CHANNEL, Tag.FADING)
    doppler_hz: float | None = number(None, 0, 1e6, Tag.CHANNEL, Tag.FADING)
    speed_m_s: float = number(0.0, 0, 1e3, Tag.CHANNEL)
    step_duration_s: float = number(0.01, 1e-9, 1e4)
    csi_delay_steps: int = integer(0, 0, 100)
    csi_error_db: float = number(0.0, 0, 30)

    # `dataclasses.replace` passes these on to a copy. `_game` holds the rules of the enclosing scenario.
    _derived: InitVar[_Derived | None] = None
    _game: InitVar[Any] = None

    def __post_init__(self, _derived: _Derived | None, _game: Any) -> None:
        if _derived is not None and self.num_cellular and self.num_channels is _derived.num_channels:
            self._set("num_channels", None)
        if _derived is not None and self.noise_power_w is _derived.noise_power_w:
            self._set("noise_power_w", _derived.given_noise_w)
        given_noise_w = self.noise_power_w
        check_fields(self)
        self._check_channels()
        self._apply_sinr_targets()
        errors.check_size("One drop's gains", self.gains_shape, "Lower num_d2d or the number of channels.")
        check_qos_and_noise(self)
        check_battery(self)
        self._set("noise_power_w", self._noise_w(isinstance(given_noise_w, ThermalNoise)))
        self._set("_derived", _Derived(self.num_channels, self.noise_power_w, given_noise_w))
        self._set("_game", _game)
        check_channel(self)
        check_geometry(self)

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def _check_channels(self) -> None:
        cellular = self.num_cellular
        sites = self.num_sites
        channels = self.num_channels or cellular // sites or _DEFAULT_CHANNELS
        if cellular % sites:
            raise InputError(
                f"num_cellular is {cellular}, but it must be a multiple of num_sites ({sites}), because each "
                f"site has one cellular UE on each channel. For {cellular} channels, set "
                f"num_cellular={cellular * sites}."
            )
        if cellular not in (0, channels * sites):
            raise InputError(
                f"num_channels is {channels}, but num_cellular is {cellular}, and each site needs exactly "
                f"one cellular UE on each channel. Set num_cellular={channels * sites}, or num_cellular=0 to "
                "simulate only D2D pairs."
            )
        self._set("num_channels", channels)
        for name, default in () if cellular else _CELLULAR_DEFAULTS.items():
            if not np.array_equal(value := getattr(self, name), default):
                raise InputError(
                    f"{name} is {brief(value)}, but num_cellular is 0, so there are no cellular UEs or base "
                    f"stations. Remove {name}, or increase num_cellular."
                )

    def _apply_sinr_targets(self) -> None:
        for role in ("d2d", "cellular"):
            name = f"min_rate_{role}"
            if (sinr_db := getattr(self, f"min_sinr_{role}_db")) is None:
                continue
            rate = np.log2(1 + 10 ** (np.array(sinr_db) / 10))
            given = getattr(self, name)
            if given != getattr(CellConfig, name) and not np.allclose(given, rate, rtol=1e-9, atol=0):
                raise InputError(
                    f"{name} is {brief(given)}, but min_sinr_{role}_db gives "
                    f"{brief(rate.round(4).tolist())}; set either the rate or the SINR."
                )
            self._set(name, tuple(rate.tolist()) if rate.ndim else float(rate))

    def _noise_w(self, is_thermal: bool) -> float:
        """Return the noise power. A given power that `is_thermal` is recomputed for the bandwidth."""
        noise_w = self.noise_power_w
        thermal_w = thermal_noise_w(self.bandwidth_hz or _RESOURCE_BLOCK_HZ, self.noise_figure_db or 0)
        if is_thermal and self.bandwidth_hz:
            return thermal_w
        if noise_w is None:
            # The noise power of Zhou et al. suits only their path loss, which is 0 dB at 1 m.
            named = {model for model in (self.path_loss, self.bs_path_loss) if isinstance(model, str)}
            is_physical = self.noise_figure_db is not None or named - {"log-distance"}
            return thermal_w if is_physical else _DEFAULT_NOISE_W
        if self.noise_figure_db is None:
            return noise_w
        if not math.isclose(noise_w, thermal_w):
            raise InputError(
                f"noise_power_w is {noise_w:g}, but noise_figure_db and bandwidth_hz give {thermal_w:g}. Set "
                "either noise_power_w or noise_figure_db, but not both."
            )
        return thermal_w

    @classmethod
    def from_file(cls, path: PathLike) -> "CellConfig":
        """Return the radio settings of the TOML scenario file at `path`."""
        with reading(path):
            return cls().replace(**read_scenario(path, cls)[0])

    def replace(self, **changes: Any) -> "CellConfig":
        """Return a copy with the settings in `changes` replaced.

        Dependent settings are updated too. For example, a `layout` sets the numbers of UEs. A setting that
        conflicts with `changes` is reset to its default.
        """
        check_keywords(changes, CELL_KEYS)
        if changes.get("layout") is not None:
            changes["layout"] = as_layout(changes["layout"])
        given: dict[str, Any] = {"noise_power_w": _given_noise_w(self), "_derived": None}
        implied = self._sizes_for(changes) | reset_conflicts(self, changes)
        return dataclasses.replace(self, **given | implied | changes)

    def _sizes_for(self, changes: dict[str, Any]) -> dict[str, Any]:
        implied: dict[str, Any] = {}
        if changes.get("layout") is not None:
            implied.update(sizes_of(changes["layout"]))
        elif "num_sites" in changes and self.num_cellular:
            sites = check_int("num_sites", changes["num_sites"], 1, MAX_SITES)
            channels = check_int(
                "num_channels", changes.get("num_channels") or self.num_channels, 1, MAX_CHANNELS
            )
            implied["num_cellular"] = sites * channels
        if (cellular := (implied | changes).get("num_cellular")) is not None:
            pairs_only = check_int("num_cellular", cellular, 0, MAX_CHANNELS) == 0
            implied.update(_CELLULAR_DEFAULTS if pairs_only else {"num_channels": None})
        return implied

    def to_dict(self) -> dict[str, Any]:
        """Return the settings as a dict of JSON values, which can be passed back to the constructor."""

        def plain(value: Any) -> Any:
            if isinstance(value, Layout):
                parts = value._positions.items()
                return {name: plain(part) for name, part in parts if part or name == "cellular_m"}
            if isinstance(value, tuple):
                return [plain(item) for item in value]
            return errors.reference_to(value) if callable(value) else value

        values = {name: plain(getattr(self, name)) for name in CELL_KEYS}
        return values | ({"num_channels": None} if self.num_cellular else {})

    def _repr_html_(self) -> str:
        from d2d_gym.support.markup import html_table  # lazy: it imports rich

        shown = {name: value for name, value in self.to_dict().items() if value is not None}
        return html_table([["setting", "value"], *([name, brief(value)] for name, value in shown.items())])

    @property
    def num_ues(self) -> int:
        """U, the number of pairs and cellular UEs."""
        return self.num_d2d + self.num_cellular

    @property
    def num_agents(self) -> int:
        """A, the number of UEs that choose their powers. They are the first A UEs."""
        return self.num_d2d if self.fixed_cellular else self.num_ues

    @property
    def powers_shape(self) -> tuple[int, int]:
        """The shape (K, L) of one drop's powers: channels, and links per channel."""
        return self.gains_shape[:2]

    @cached_property
    def gains_shape(self) -> tuple[int, int, int]:
        """The shape (K, L, L) of one drop's gains: channels, transmitters and receivers."""
        links = self.num_d2d + self.num_cellular // self.num_channels
        return int(self.num_channels), links, links

    @property
    def ue_names(self) -> list[str]:
        """The names of the UEs, in the order that all per-UE arrays use."""
        pairs = [f"d2d_{index}" for index in range(self.num_d2d)]
        return pairs + [f"cellular_{index}" for index in range(self.num_cellular)]

    @property
    def max_powers_w(self) -> np.ndarray:
        """Each UE's power limit in watts, shape (U,)."""
        return self._per_ue(self.max_power_d2d_w, self.max_power_cellular_w)

    @property
    def min_rates(self) -> np.ndarray:
        """Each UE's required rate in bit/s/Hz, shape (U,).

        This is the larger of the UE's minimum rate and the rate that its delay bound requires.
        """
        bits = self._per_ue(self.packet_d2d_bits or 0.0, self.packet_cellular_bits or 0.0)
        delay_s = self._per_ue(self.max_delay_d2d_s or 1.0, self.max_delay_cellular_s or 1.0)
        floor = self._per_ue(self.min_rate_d2d, self.min_rate_cellular)
        return np.maximum(floor, bits / (delay_s * (self.bandwidth_hz or 1.0)))

    @cached_property
    def step_correlation(self) -> float:
        """The fading's correlation between steps: `fading_correlation` if set, or else J0(2 pi f_d T)."""
        if self.fading_correlation is not None:
            return self.fading_correlation
        if (doppler_hz := doppler_of(self)) == 0:
            return 1.0
        from scipy.special import j0

        return float(j0(2 * math.pi * doppler_hz * self.step_duration_s))

    def _per_ue(self, d2d: PerUE, cellular: PerUE) -> np.ndarray:
        return np.concatenate([np.full(self.num_d2d, d2d), np.full(self.num_cellular, cellular)])


CELL_KEYS = tuple(defaults_of(CellConfig))
_PER_CELLULAR = [f for f in dataclasses.fields(CellConfig) if f.metadata.get("per") == "num_cellular"]
_CELLULAR_DEFAULTS: dict[str, Any] = {f.name: f.default for f in _PER_CELLULAR} | {
    "bs_path_loss": None,
    "fixed_cellular": False,
}


def size_in_words(config: CellConfig) -> str:
    if config.num_cellular:
        cells = f" in {config.num_sites} cells" if config.num_sites > 1 else ""
        fixed = "fixed " if config.fixed_cellular else ""
        return f"{config.num_d2d} pairs and {config.num_cellular} {fixed}cellular UEs{cells}"
    return f"{config.num_d2d} pairs alone on {config.num_channels} channels"


def _given_noise_w(config: CellConfig) -> float | None:
    return vars(config)["_derived"].given_noise_w


def noise_follows_path_loss(config: CellConfig) -> bool:
    """Whether the noise is thermal only because of the path loss."""
    is_unset = _given_noise_w(config) is None and config.noise_figure_db is None
    return is_unset and config.noise_power_w != _DEFAULT_NOISE_W


def doppler_of(config: CellConfig) -> float:
    """Return the largest Doppler shift of one moving device, in Hz."""
    from_speed = config.speed_m_s * config.carrier_ghz * 1e9 / LIGHT_SPEED_M_S
    return from_speed if config.doppler_hz is None else config.doppler_hz


def check_config(config: object) -> None:
    """Raise an error if a function's argument `config` is something else, such as an environment or an id."""
    if not isinstance(config, CellConfig):
        raise InputError(
            f"config is {brief(config)}, but it must be a d2d_gym.CellConfig. For an environment, pass "
            "env.unwrapped.config."
        )
