"""The parameters of a cell."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from d2d_gym.files.settings import read_scenario
from d2d_gym.radio.config_checks import (
    check_battery,
    check_channel,
    check_geometry,
    check_qos_and_noise,
    checked_parts,
)
from d2d_gym.radio.giving_way import giving_way
from d2d_gym.radio.layout import Layout, as_layout, sizes_of
from d2d_gym.radio.path_loss import PathLoss
from d2d_gym.support import errors
from d2d_gym.support.errors import InputError, brief, check_float, check_int, check_keywords
from d2d_gym.support.fields import Tag, number, setting
from d2d_gym.support.files import PathLike, reading
from d2d_gym.support.signatures import checks_keywords
from d2d_gym.support.units import LIGHT_SPEED_M_S, ThermalNoise, parse_power_w, thermal_noise_w

PerUE = float | tuple[float, ...]

MAX_D2D = 5000
MAX_CHANNELS = 1000
MAX_SITES = 1000
_DEFAULT_NOISE_W = 1e-7
# Without a bandwidth, thermal noise is that of one resource block.
_RESOURCE_BLOCK_HZ = 180e3
_DEFAULT_CHANNELS = 3


class _Following(int):
    """A `num_channels` that only follows `num_cellular`, so that `dataclasses.replace` can change that."""


class _DefaultNoise(float):
    """A `noise_power_w` that the user has not set, and that therefore follows the path loss."""


@checks_keywords
@dataclass(frozen=True, kw_only=True)
class CellConfig:
    """The settings of a cell. The defaults are Table I of Zhou et al.; docs/cells.md has the models.

    Limits, rates, packets and deadlines take one value, or one for each UE of their class. A power is in
    watts, or is text such as "23 dBm". Rates are in bit/s/Hz.

    Args:
        num_d2d: N, the number of D2D pairs.
        num_cellular: the number of cellular UEs, one on each channel of each site; 0 leaves the pairs alone.
        num_channels: K, which follows `num_cellular` unless that is 0.
        num_sites, wrap_around: the number of base stations, and whether their hexagonal grid is a torus.
        fixed_cellular: whether cellular UEs always send their whole limit, so that only the pairs act.
        placement: "uniform", "hex-cells", "hex-downlink", "streets", "streets-liang", or a
            `function(rng, config)` that returns the `Layout` of one drop.
        mobility: "walk", "receivers-walk", or a `function(layout, rng, config)` that returns the next step's.
        cell_radius_m, area: the size and shape, "disc" or "square", of the area.
        min_d2d_distance_m, max_d2d_distance_m: how far a pair's receiver is from its transmitter.
        min_distance_m: shorter paths lose as much as one of this length.
        layout: fixed positions in place of the placement's, as a `Layout` or its CSV file.
        max_power_d2d_w, max_power_cellular_w: each UE's limit, over all its channels.
        circuit_power_w, pa_efficiency: a device's own consumption, and the efficiency of its amplifier.
        noise_power_w: the noise on one channel. Or give `bandwidth_hz` and `noise_figure_db`. With a named
            path loss other than "log-distance", the default is thermal noise.
        min_rate_d2d, min_rate_cellular: the rate that meets a UE's QoS.
        packet_d2d_bits, max_delay_d2d_s, packet_cellular_bits, max_delay_cellular_s: packets and deadlines.
        packet_interval_s, sleep_power_w: the time between packets, and a silent device's power.
        battery_j, harvest_w: a device's battery, and the power that it harvests while its harvester is on.
        harvest_spell_s: the mean time for which a harvester stays on, or off. Without it, it is always on.
        max_interference_w: a threshold on the interference at the base station.
        max_sinr_db: a cap on the SINR that counts for a rate.
        path_loss, bs_path_loss: a model's name, such as "log-distance" or "3gpp-d2d", or a function to dB
            from metres or from positions `tx_m` and `rx_m`. The second, if set, holds into a base station.
        path_loss_exponent, reference_loss_db: the parameters of "log-distance".
        carrier_ghz, shadowing_db: the frequency, and the spread of log-normal shadowing.
        shadowing_distance_m: the travel over which the shadowing's correlation falls to 1/e; 10 m by default.
        frozen_shadowing: whether the shadowing stays the same for a whole episode, even if UEs move.
        fading, rician_k_db: "rayleigh", "jakes", "none", or "rician" with its K factor.
        fading_per: "device", so that links between the same two devices fade alike, or "link".
        fading_correlation, doppler_hz, speed_m_s, step_duration_s: how fast the fading and the UEs move.
        csi_delay_steps, csi_error_db: how late and how noisy the UEs' knowledge of the gains is.

    Example:
        >>> config = d2d_gym.CellConfig(num_d2d=10, max_power_d2d_w="20 dBm")
        >>> config.gains_shape, config.powers_shape, config.num_ues
        ((3, 11, 11), (3, 11), 13)
    """

    num_d2d: int = setting(5, Tag.SIZE)
    num_cellular: int = setting(_DEFAULT_CHANNELS, Tag.SIZE)
    num_channels: int = setting(None, Tag.SIZE)
    num_sites: int = setting(1, Tag.SIZE, Tag.SITES)
    wrap_around: bool = setting(False, Tag.CHANNEL, Tag.SITES)
    fixed_cellular: bool = setting(False, Tag.SIZE)
    placement: str | Callable[..., Layout] = setting(
        "uniform", Tag.CHANNEL, Tag.SITES, Tag.CODE, Tag.EVERYDAY_WORD
    )
    mobility: str | Callable[..., Layout] = setting("walk", Tag.CHANNEL, Tag.CODE, Tag.EVERYDAY_WORD)
    cell_radius_m: float = number(500.0, 1e-3, 1e6, Tag.CHANNEL, Tag.GEOMETRY)
    area: str = setting("disc", Tag.CHANNEL, Tag.GEOMETRY, Tag.EVERYDAY_WORD)
    min_d2d_distance_m: float | None = number(None, 0, 1e6, Tag.CHANNEL, Tag.GEOMETRY)
    max_d2d_distance_m: float = number(25.0, 1e-3, 1e6, Tag.CHANNEL, Tag.GEOMETRY)
    min_distance_m: float = number(1.0, 1e-3, 1e6, Tag.CHANNEL)
    layout: Layout | None = setting(None, Tag.CHANNEL)

    max_power_d2d_w: PerUE = number(0.2, 1e-12, 1e6, per="num_d2d")
    max_power_cellular_w: PerUE = number(0.2, 1e-12, 1e6, per="num_cellular")
    circuit_power_w: float = number(0.01, 0, 1e6)
    noise_power_w: float = number(_DefaultNoise(_DEFAULT_NOISE_W), 1e-30, 1e6)
    pa_efficiency: float = number(0.35, 1e-6, 1)
    bandwidth_hz: float | None = number(None, 1, 1e12)
    noise_figure_db: float | None = number(None, 0, 100)

    min_rate_d2d: PerUE = number(0.5, 0, 1e12, per="num_d2d")
    min_rate_cellular: PerUE = number(0.1, 0, 1e12, per="num_cellular")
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

    path_loss: PathLoss = setting("log-distance", Tag.CHANNEL, Tag.CODE)
    bs_path_loss: PathLoss | None = setting(None, Tag.CHANNEL, Tag.CODE)
    path_loss_exponent: float = number(2.0, 0, 10, Tag.CHANNEL)
    reference_loss_db: float = number(0.0, -100, 300, Tag.CHANNEL)
    carrier_ghz: float = number(2.0, 0.1, 100, Tag.CHANNEL)
    shadowing_db: float | None = number(None, 0, 30, Tag.CHANNEL)
    shadowing_distance_m: float | None = number(None, 1e-3, 1e6, Tag.CHANNEL)
    frozen_shadowing: bool = setting(False, Tag.CHANNEL)
    fading: str = setting("rayleigh", Tag.CHANNEL)
    fading_per: str = setting("device", Tag.CHANNEL, Tag.FADING)
    rician_k_db: float | None = number(None, -60, 60, Tag.CHANNEL)
    fading_correlation: float | None = number(None, -1, 1, Tag.CHANNEL, Tag.FADING)
    doppler_hz: float | None = number(None, 0, 1e6, Tag.CHANNEL, Tag.FADING)
    speed_m_s: float = number(0.0, 0, 1e3, Tag.CHANNEL)
    step_duration_s: float = number(0.01, 1e-9, 1e4)
    csi_delay_steps: int = 0
    csi_error_db: float = number(0.0, 0, 30)

    def __post_init__(self) -> None:
        self._set("num_d2d", check_int("num_d2d", self.num_d2d, 1, MAX_D2D))
        self._set("num_cellular", check_int("num_cellular", self.num_cellular, 0, MAX_CHANNELS))
        self._set("num_sites", check_int("num_sites", self.num_sites, 1, MAX_SITES))
        self._check_channels()
        self._set("csi_delay_steps", check_int("csi_delay_steps", self.csi_delay_steps, 0, 100))
        errors.check_size("One drop's gains", self.gains_shape, "Lower num_d2d or the number of channels.")
        noise_type = type(self.noise_power_w)
        for field in dataclasses.fields(self):
            if "range" in field.metadata and not (
                field.default is None and getattr(self, field.name) is None
            ):
                self._set(field.name, self._checked_number(field))
        check_qos_and_noise(self)
        check_battery(self)
        for name, value in checked_parts(self).items():
            self._set(name, value)
        self._set("noise_power_w", self._noise_w(noise_type))
        check_channel(self)
        check_geometry(self)

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def _check_channels(self) -> None:
        channels = self.num_channels
        cellular = self.num_cellular
        sites = self.num_sites
        if cellular % sites:
            raise InputError(
                f"num_cellular is {cellular}, but each of the {sites} sites has one cellular UE on each "
                f"channel; for {cellular} channels, set num_cellular={cellular * sites}."
            )
        if channels is None or isinstance(channels, _Following):
            channels = cellular // sites or channels or _DEFAULT_CHANNELS
        channels = check_int("num_channels", channels, 1, MAX_CHANNELS)
        if cellular not in (0, channels * sites):
            raise InputError(
                f"num_channels is {channels}, but each of the {cellular} cellular UEs has one channel; "
                f"set num_cellular={channels * sites}, or num_cellular=0 for pairs alone."
            )
        self._set("num_channels", _Following(channels) if cellular else channels)
        for name, default in () if cellular else _CELLULAR_DEFAULTS.items():
            if not np.array_equal(value := getattr(self, name), default):
                raise InputError(
                    f"{name} is {brief(value)}, but num_cellular is 0, so there is no cellular UE or base "
                    "station for it to apply to; leave it out, or raise num_cellular."
                )

    def _checked_number(self, field: dataclasses.Field[Any]) -> PerUE:
        def one(value: Any) -> float:
            if isinstance(value, str) and field.name.endswith("_w"):
                value = parse_power_w(field.name, value)
            return check_float(field.name, value, *field.metadata["range"])

        value = getattr(self, field.name)
        per = field.metadata["per"]
        if isinstance(value, np.ndarray):
            value = value.tolist()
        if per is None or not isinstance(value, list | tuple):
            return one(value)
        if len(value) != getattr(self, per):
            raise InputError(
                f"{field.name} has {len(value)} values, but {per} is {getattr(self, per)}; "
                "give one value, or one per UE."
            )
        return tuple(map(one, value))

    def _noise_w(self, given: type) -> float:
        """Return the noise power. The type in which it was `given` shows whether the user set it."""
        noise_w = self.noise_power_w
        if self.noise_figure_db is not None and self.bandwidth_hz is not None:
            thermal_w = thermal_noise_w(self.bandwidth_hz, self.noise_figure_db)
            if given not in (_DefaultNoise, ThermalNoise) and not math.isclose(noise_w, thermal_w):
                raise InputError(
                    f"noise_power_w is {noise_w:g}, but noise_figure_db and bandwidth_hz give "
                    f"{thermal_w:g}; set either the power or the figure."
                )
            return thermal_w
        thermal_w = thermal_noise_w(self.bandwidth_hz or _RESOURCE_BLOCK_HZ, 0)
        if given is ThermalNoise:
            return ThermalNoise(thermal_w if self.bandwidth_hz else noise_w)
        if given is _DefaultNoise:
            # The noise of Zhou et al. suits only their path loss, which has 0 dB at 1 m.
            named = {model for model in (self.path_loss, self.bs_path_loss) if isinstance(model, str)}
            return _DefaultNoise(thermal_w if named - {"log-distance"} else _DEFAULT_NOISE_W)
        return noise_w

    @classmethod
    def from_file(cls, path: PathLike) -> "CellConfig":
        """Return the cell of a TOML scenario file."""
        with reading(path):
            return cls().replace(**read_scenario(path, cls)[0])

    def replace(self, **changes: Any) -> "CellConfig":
        """Return a copy with `changes`. Dependent settings follow: a layout sets the UE counts, say."""
        check_keywords(changes, self.__dataclass_fields__)
        if changes.get("layout") is not None:
            changes["layout"] = as_layout(changes["layout"])
        return dataclasses.replace(self, **self._sizes_for(changes) | giving_way(self, changes) | changes)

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
            alone = check_int("num_cellular", cellular, 0, MAX_CHANNELS) == 0
            implied.update(_CELLULAR_DEFAULTS if alone else {"num_channels": None})
        return implied

    def to_dict(self) -> dict[str, Any]:
        """Return the fields as JSON values, which the constructor accepts again."""

        def plain(value: Any) -> Any:
            if isinstance(value, _Following):
                return None
            if isinstance(value, Layout):
                parts = value._positions.items()
                return {name: plain(part) for name, part in parts if part or name == "cellular_m"}
            if isinstance(value, tuple):
                return [plain(item) for item in value]
            if isinstance(value, float):
                return float(value)
            return errors.reference_to(value) if callable(value) else value

        return {name: plain(getattr(self, name)) for name in self.__dataclass_fields__}

    def _repr_html_(self) -> str:
        from d2d_gym.support.markup import html_table  # it loads rich, which no env needs

        shown = {name: value for name, value in self.to_dict().items() if value is not None}
        return html_table([["setting", "value"], *([name, brief(value)] for name, value in shown.items())])

    @property
    def num_ues(self) -> int:
        """U, the number of pairs and cellular UEs."""
        return self.num_d2d + self.num_cellular

    @property
    def num_agents(self) -> int:
        """A, the number of UEs that pick their powers. They come first among the UEs."""
        return self.num_d2d if self.fixed_cellular else self.num_ues

    @property
    def powers_shape(self) -> tuple[int, int]:
        """(K, L): the channels, and the links on each."""
        return self.gains_shape[:2]

    @cached_property
    def gains_shape(self) -> tuple[int, int, int]:
        """(K, L, L): the channels, transmitters and receivers."""
        links = self.num_d2d + self.num_cellular // self.num_channels
        return int(self.num_channels), links, links

    @property
    def ue_names(self) -> list[str]:
        """The UEs' names, in the order of every array over UEs."""
        pairs = [f"d2d_{index}" for index in range(self.num_d2d)]
        return pairs + [f"cellular_{index}" for index in range(self.num_cellular)]

    @property
    def max_powers_w(self) -> np.ndarray:
        """Each UE's power limit, shape (U,)."""
        return self._per_ue(self.max_power_d2d_w, self.max_power_cellular_w)

    @property
    def min_rates(self) -> np.ndarray:
        """Each UE's QoS rate, shape (U,): its minimum rate, or the rate of its delay bound if higher."""
        bits = self._per_ue(self.packet_d2d_bits or 0.0, self.packet_cellular_bits or 0.0)
        delay_s = self._per_ue(self.max_delay_d2d_s or 1.0, self.max_delay_cellular_s or 1.0)
        floor = self._per_ue(self.min_rate_d2d, self.min_rate_cellular)
        return np.maximum(floor, bits / (delay_s * (self.bandwidth_hz or 1.0)))

    @cached_property
    def step_correlation(self) -> float:
        """The correlation of a fading coefficient between steps: as set, or J0(2 pi f_d T)."""
        if self.fading_correlation is not None:
            return self.fading_correlation
        if (doppler_hz := doppler_of(self)) == 0:
            return 1.0
        from scipy.special import j0

        return float(j0(2 * math.pi * doppler_hz * self.step_duration_s))

    def _per_ue(self, d2d: PerUE, cellular: PerUE) -> np.ndarray:
        return np.concatenate([np.full(self.num_d2d, d2d), np.full(self.num_cellular, cellular)])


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


def noise_follows_path_loss(config: CellConfig) -> bool:
    """Whether the noise is thermal only because of the path loss."""
    return isinstance(config.noise_power_w, _DefaultNoise) and config.noise_power_w != _DEFAULT_NOISE_W


def doppler_of(config: CellConfig) -> float:
    """Return the largest Doppler shift of one moving device, in Hz."""
    from_speed = config.speed_m_s * config.carrier_ghz * 1e9 / LIGHT_SPEED_M_S
    return from_speed if config.doppler_hz is None else config.doppler_hz
