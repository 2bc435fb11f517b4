"""The base class of link models, and the two memoryless models: short packets and a user's function."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from d2d_gym.game.dynamics_part import all_within
from d2d_gym.game.features import Column
from d2d_gym.game.objectives import RewardSettings
from d2d_gym.game.scenario import Scenario
from d2d_gym.game.state import Episodes, Part, State, each_array
from d2d_gym.game.step import Info, StepResult, recompute_ue_results
from d2d_gym.radio.arrays import read_only, real_array
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.finite_blocks import inverse_q, short_packet_rate
from d2d_gym.radio.network import network_of
from d2d_gym.support.errors import InputError, call_user_function, reference_to
from d2d_gym.support.jit import no_alloc, over_batch

_MOST_RATE = 1e12


@dataclass(frozen=True)
class Links:
    """The argument of a user's link model: all links of B drops in one step. The arrays are read-only.

    Attributes:
        sinr: the linear SINRs, capped at `max_sinr_db` if that is set. Shape (B, K, L).
        powers: the transmit powers in watts. Shape (B, K, L).
        gains: the true gains, after any controls have been applied. Shape (B, K, L, L).
        controls, controls_state: this step's controls, shape (B, owners, size), and their state.
    """

    sinr: np.ndarray
    powers: np.ndarray
    gains: np.ndarray
    config: CellConfig
    controls: np.ndarray | None = None
    controls_state: Any = None


class LinkModel(Part):
    """A part that replaces Shannon's rates. It is always the first part, so other parts see its rates."""

    setting = "link"
    marker = Column("none, as this link model is not observed")
    has_memory = False

    def __init__(self, scenario: Scenario) -> None:
        self._config = scenario.config
        self._network = network_of(scenario.config)
        self._settings = scenario.rules.reward_settings

    def begun(self, episodes: Episodes, mask: np.ndarray | None) -> Self:
        return self

    def rates(self, links: Links) -> np.ndarray:
        """Return each link's rate in bit/s/Hz, shape (B, K, L)."""
        raise NotImplementedError

    def links_of(self, sinr: np.ndarray, powers_w: np.ndarray, gains: np.ndarray, **controls: Any) -> Links:
        capped = np.minimum(sinr, self._network.ues["max_sinr"][0])
        read_only_controls = each_array(read_only, controls)
        return Links(
            read_only(capped), read_only(powers_w), read_only(gains), self._config, **read_only_controls
        )

    def _fill_rates(self, before: State, result: StepResult) -> None:
        last = before.parts[-1]
        controls = last.user_arrays() if last.setting == "controls" else {}
        result.link_rate[:] = self.rates(
            self.links_of(result.sinr, result.powers_w, before.channel.gains, **controls)
        )

    def apply_to_step(self, before: State, result: StepResult, info: Info, settings: RewardSettings) -> Self:
        """Replace the rates in `result` with this model's rates, and recompute the rewards.

        This may add entries to `info`. It returns the part as it is after the step.
        """
        self._fill_rates(before, result)
        recompute_ue_results(self._network, settings, before.constraints, result)
        return self

    def advanced(self, before: State, result: StepResult, info: Info, advance: bool) -> Self:
        after = self.apply_to_step(before, result, info, self._settings)
        info["rewards"], info["ee"], info["cost"] = result.rewards, result.ee, result.cost
        info["rate"], info["qos_met"] = result.rate.copy(), result.qos_met
        return after if advance else self


@over_batch
@no_alloc
def _fill_short_packet_rates(
    start: int, stop: int, model: tuple[float, float, float], sinr: np.ndarray, out: np.ndarray
) -> None:
    max_sinr, symbols, deviations = model
    sinrs = sinr[start:stop].flat
    rates = out[start:stop].flat
    for j in range(len(rates)):
        rates[j] = short_packet_rate(min(sinrs[j], max_sinr), symbols, deviations)


class ShortPackets(LinkModel):
    """The rate that a block of `symbols` carries at the error probability Q(`deviations`)."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        config = scenario.config
        symbols: float | None = scenario.rules.block_symbols
        if symbols is None:
            self.reads = ("step_duration_s",)
            symbols = (config.bandwidth_hz or 0) * config.step_duration_s
        if symbols < 1:
            raise InputError(
                'link="short-packet" needs a block length, but bandwidth_hz times step_duration_s gives '
                f"{symbols:g} symbols. Set block_symbols (for example to 200), or set bandwidth_hz."
            )
        self.symbols = float(symbols)
        self.deviations = inverse_q(scenario.rules.block_error)
        self._model = float(self._network.ues["max_sinr"][0]), self.symbols, self.deviations

    def rates(self, links: Links) -> np.ndarray:
        out = np.empty(links.sinr.shape)
        _fill_short_packet_rates(len(out), 4 * out[0].size, self._model, links.sinr.copy(), out)
        return out

    def _fill_rates(self, before: State, result: StepResult) -> None:
        work = 4 * self._network.links.size
        _fill_short_packet_rates(len(result.sinr), work, self._model, result.sinr, result.link_rate)


class UsersLink(LinkModel):
    """A link model that calls a user's function with `Links`."""

    reads = ("step_duration_s",)

    def __init__(self, function: Callable[[Links], Any], scenario: Scenario) -> None:
        super().__init__(scenario)
        self.function = function

    def rates(self, links: Links) -> np.ndarray:
        with np.errstate(all="ignore"):  # the check below says more than NumPy's warning
            answer = call_user_function("link model", self.function, links)
        is_ready = type(answer) is np.ndarray and answer.dtype == float and answer.shape == links.sinr.shape
        if is_ready and all_within(answer.flatten(), 0.0, _MOST_RATE):
            return answer
        name = f"The link model {reference_to(self.function)}"
        rates = np.array(None) if answer is None else real_array(f"{name}'s result", answer, kinds="fiub")
        if rates.shape != links.sinr.shape:
            returned = "None" if answer is None else f"shape {rates.shape}"
            raise InputError(
                f"{name} returned {returned}. Return one rate per link, in an array of shape (drops, K, L): "
                f"{links.sinr.shape}."
            )
        for drop, channel, link in np.argwhere(~((rates >= 0) & (rates <= _MOST_RATE)))[:1]:
            ue = self._config.ue_names[self._network.links["owner"][channel, link]]
            raise InputError(
                f"{name} gave {rates[drop, channel, link]:g} for {ue} on channel {channel}, whose SINR is "
                f"{links.sinr[drop, channel, link]:g}; return finite rates of at least 0, in bit/s/Hz."
            )
        return rates.astype(float)

    def _fill_rates(self, before: State, result: StepResult) -> None:
        super()._fill_rates(before, result)
        if not self._config.circuit_power_w and self._delivers_for_free(result):
            raise InputError(
                f"The link model {reference_to(self.function)} gave a rate to a UE that consumes no power, "
                "so that UE's EE is infinite. Return 0 for a silent link, or set circuit_power_w above 0."
            )

    def _delivers_for_free(self, result: StepResult) -> bool:
        rate, sent_w = (
            self._network.by_ue(each).sum(axis=-1) for each in (result.link_rate, result.powers_w)
        )
        return bool(((rate > 0) & (sent_w == 0)).any())

    def blank(self, before: State, result: StepResult, info: Info) -> None:
        pass
