"""A baseline for traffic, which waits for a good channel while the deadline allows."""

from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import numpy as np

from d2d_gym.baselines.local import Dinkelbach
from d2d_gym.baselines.search_range import SearchRange
from d2d_gym.baselines.solvers.planning import LEVELS_DB, Plan, choose_powers, energy_to_go
from d2d_gym.game.actions import encode_shares
from d2d_gym.game.features import Features
from d2d_gym.game.game import Game
from d2d_gym.game.parts import features_of, parts_of
from d2d_gym.game.queues import ROUNDING_MARGIN
from d2d_gym.game.scenario import Scenario
from d2d_gym.game.traffic import BACKLOG, TIME_LEFT, traffic_model
from d2d_gym.policies.policy import Policy

_FADES = 256
# A longer horizon gains little, because this many steps are likely to include a good channel.
_HORIZON = 12


class Margins(NamedTuple):
    """The tuned settings of `Lookahead`.

    Attributes:
        finishing: a factor on the expected interference when a UE tries to finish a packet.
        last_chance: the same factor in the last step before the deadline.
        reserve: the number of steps before the deadline that the plan leaves unused. It does not apply with
            perfect CSI and no interference.
        lateness: the cost of a late packet, in steps at full power.
    """

    finishing: float
    last_chance: float
    reserve: float
    lateness: float


class _Memory(NamedTuple):
    """Each UE's sums over the observed steps (B, U), and the number of the last such step (B,)."""

    log_snr: np.ndarray
    log_noise_rise: np.ndarray
    num_steps: np.ndarray
    step: np.ndarray


class Lookahead(Policy):
    """Each UE minimises the energy that it uses now plus the expected energy for the remaining data.

    The expectation comes from dynamic programming for a single UE in independent Rayleigh fading, at the mean
    gain and interference that the UE has observed so far.
    """

    ranges: ClassVar[Mapping[str, SearchRange]] = {
        "finishing": SearchRange(1.8, 0.5, 30),
        "last_chance": SearchRange(10, 0.5, 100),
        "reserve": SearchRange(0.7, 0.1, 3),
        "lateness": SearchRange(3, 0.03, 30),
    }

    @staticmethod
    def stand_in(scenario: Scenario) -> Policy | None:
        """Return the policy to use instead if the scenario has no traffic, or else None."""
        if BACKLOG in features_of(parts_of(scenario)):
            return None
        policy = Dinkelbach(scenario)
        policy.add_note("without traffic there is nothing to wait for, so it acts like dinkelbach")
        return policy

    def __init__(self, scenario: Scenario, settings: Mapping[str, float]) -> None:
        super().__init__(scenario)
        self.settings = settings
        self.margins = Margins(**settings)
        load = traffic_model(scenario.config, scenario.rules.traffic)
        self._deadlines = load.flows["deadline_steps"][self.ues]
        self._packets = load.flows["packet_bits"][self.ues] / load.bits_per_rate
        self._exact = not (self.config.csi_delay_steps or self.config.csi_error_db)
        self._fades = self.config.fading != "none" and self.config.step_correlation < 1
        self._plans = [(ues, self._plan(ues, load.flows[ues])) for ues in self.network.agent_roles.values()]
        self._memory: _Memory | None = None

    def _plan(self, ues: np.ndarray, flows: np.ndarray) -> Plan:
        from scipy.stats import qmc  # it takes a second to import, and no other rule needs it

        weakest = self.network.ues[ues[[self.network.ues["max_power_w"][ues].argmin()]]]
        channels = int(weakest["end_channel"][0] - weakest["first_channel"][0])
        draws = qmc.Halton(channels, rng=0).random(_FADES)
        fades = -np.log1p(-draws) if self._fades else np.ones((1, channels))
        arriving_steps = np.minimum(flows["deadline_steps"], flows["closing_step"] + 1)
        max_backlog = self._packets[ues].max() * max(1.0, (flows["per_step"] * arriving_steps).max())
        steps = min(int(flows["deadline_steps"].max()), _HORIZON)
        sleep_w = float(flows["sleep_power_w"][0])
        return energy_to_go(weakest, fades, max_backlog, steps, sleep_w, self.margins.lateness)

    def _remember(self, log_snr: np.ndarray, log_noise_rise: np.ndarray, steps: np.ndarray) -> _Memory:
        old = self._memory
        if old is None or len(old.step) != len(steps):
            old = _Memory(0 * log_snr, 0 * log_snr, 0 * log_snr, steps - 1)
        kept = (steps > 0)[:, None]
        new = ((steps != old.step) | (steps == 0))[:, None]
        snr = old.log_snr * kept + log_snr * new
        rise = old.log_noise_rise * kept + log_noise_rise * new
        self._memory = _Memory(snr, rise, old.num_steps * kept + new, steps)
        return self._memory

    def _channel_means(self, obs: Features, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each UE's mean SNR and typical noise rise, shape (B, U), over the episode so far."""

        def log_mean(values: np.ndarray) -> np.ndarray:
            return np.log(np.where(obs.usable, values, 1.0)).sum(axis=-1) / obs.usable.sum(axis=-1)

        memory = self._remember(log_mean(obs.snr), log_mean(obs.noise_rise), steps)
        # The mean of a Rayleigh gain is e^gamma times its geometric mean.
        snr = np.exp(memory.log_snr / memory.num_steps + np.euler_gamma * self._fades)
        return snr, np.exp(memory.log_noise_rise / memory.num_steps)

    def _due(self, obs: Features) -> np.ndarray:
        """Return the data due by the oldest packet's deadline: that packet and a share of later ones."""
        backlog = obs.of(BACKLOG)
        later_packets = np.maximum(np.ceil(backlog / self._packets - 1e-4) - 1, 0) * self._packets
        return (
            np.maximum(backlog - later_packets, backlog * obs.of(TIME_LEFT) / self._deadlines)
            * ROUNDING_MARGIN
        )

    def decide(self, game: Game) -> np.ndarray:
        obs = self.read(game.ue_observations(self.observer(game)))
        (mean_snr, typical_rise) = self._channel_means(obs, game.steps)
        margins = self.margins
        limit_w = obs.limit_w[..., None]
        steps_left = obs.of(TIME_LEFT)
        due = self._due(obs)
        noise_floors_w = limit_w / np.maximum(obs.snr, 1e-100)  # the floors without interference
        expected = np.maximum(obs.noise_rise, typical_rise[..., None]) - 1
        margin = np.where(steps_left <= 1, margins.last_chance, margins.finishing)[..., None]
        floors_w = noise_floors_w * obs.noise_rise
        safe_w = noise_floors_w * ((1 if self._exact else margin) + margin * expected)

        reserve = round(margins.reserve) * ((typical_rise > 1.001) | (not self._exact))
        powers_w = np.zeros(floors_w.shape)
        later_steps = np.maximum(steps_left - 1 - reserve, 0).astype(np.int64)
        for ues, plan in self._plans:
            level_db = 10 * np.log10(obs.limit_w * typical_rise / mean_snr / plan.limit_w)
            level = np.interp(level_db, LEVELS_DB, np.arange(len(LEVELS_DB)))
            per_ue = (
                np.ascontiguousarray(each[:, ues]) for each in (floors_w, safe_w, due, later_steps, level)
            )
            powers_w[:, ues] = choose_powers(plan, self.network.ues[ues], *per_ue)
        return self.actions.from_ues(encode_shares(powers_w * obs.usable / limit_w))
