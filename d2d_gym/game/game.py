"""The game, which steps a batch of B drops at once. Every environment API is a thin layer over it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded

from d2d_gym.game.actions import SILENT, Actions
from d2d_gym.game.applying_controls import apply_controls, entries_or_defaults
from d2d_gym.game.controlled_actions import ControlledActions
from d2d_gym.game.controls_part import ControlsPart, Decisions, as_drawn, decisions_in
from d2d_gym.game.features import PRESENT_LIMIT, STEPS_TO_GO, Column
from d2d_gym.game.objectives import OBJECTIVES, Constraints, default_constraints
from d2d_gym.game.observations import Level, Observation, ObservationSettings, observation_for
from d2d_gym.game.parts import features_of, parts_of
from d2d_gym.game.recordings import GainDataset
from d2d_gym.game.rewards import reward_for
from d2d_gym.game.scenario import Scenario
from d2d_gym.game.state import Episodes, Part, State
from d2d_gym.game.step import Info, StepResult, compute_step, info_of
from d2d_gym.radio import draws
from d2d_gym.radio.channel import Channel, DrawnChannel, MixedChannel, RecordedChannel
from d2d_gym.radio.measurement import interference_at_receivers, interference_by_ue
from d2d_gym.radio.network import network_of
from d2d_gym.radio.physics import keeps_threshold
from d2d_gym.radio.propagation import Propagation
from d2d_gym.support.errors import check_int, check_size

MAX_BATCH = 10**6


class Game:
    """A batch of `count` episodes of one scenario. Arrays that it returns are never modified later.

    With a `dataset`, each drop is one of the dataset's training episodes. With `part_features`, the default
    observation includes only those features of the parts.

    Attributes:
        parts: the parts before any episode starts. The current parts are in `state`.
        controls: the action set, if the actions include controls.
        constraints_vary: whether a part can make the UEs' constraints differ from the scenario's.
        has_stepwise_rewards: whether the rewards and the QoS depend only on the current step.
        terminates: whether the UEs observe the remaining steps, so that an episode's last step is terminal.
    """

    is_scored = False

    def __init__(
        self,
        scenario: Scenario,
        count: int = 1,
        dataset: GainDataset | None = None,
        part_features: tuple[Column, ...] | None = None,
    ) -> None:
        self.dataset = dataset
        self.scenario = scenario
        self.config = config = scenario.config
        self.rules = rules = scenario.rules
        self.network = network_of(config)
        self.count = count = check_int("The number of environments", count, 1, MAX_BATCH)
        self.reward_settings = rules.reward_settings
        self.parts = parts_of(scenario)
        last = self.parts[-1] if self.parts else None
        self.controls: ControlledActions | None = last.actions if isinstance(last, Decisions) else None
        self.actions = self.controls or rules.actions_in(self.network)
        self.constraints_vary = PRESENT_LIMIT in features_of(self.parts)
        self._sets_constraints = any(type(part).constrain is not Part.constrain for part in self.parts)
        self.terminates = STEPS_TO_GO in features_of(self.parts)
        self.has_stepwise_rewards = not any(part.sets_rewards for part in self.parts)
        self._observation_settings = ObservationSettings(
            config,
            self.network,
            self.parts,
            self.reward_settings.objective,
            features_of(self.parts) if part_features is None else part_features,
        )
        self._observers: list[tuple[Any, Observation]] = []
        self.observation = self.observer(rules.observation)
        self.reward = reward_for(config, self.network, self.reward_settings, rules.reward)
        self._propagation = Propagation(config, self.network, rules.episode_length)
        fix = "Use fewer environments at a time."
        known_shape = count, *config.gains_shape, config.csi_delay_steps + 1
        check_size(f"The gains of {count:,} environments", known_shape, fix)
        check_size("The observations", (count, self.observation.joint_size), fix)
        silence_w = np.zeros((count, *config.powers_shape))
        silence_w += self.network.links["max_power_w"] * self.network.links["is_fixed"]
        self._silence = silence_w, 0 * silence_w + config.noise_power_w, np.zeros((count, config.num_ues))
        self._default_constraints = default_constraints(self.network, count)
        self._silent_action = np.broadcast_to(SILENT, silence_w.shape)
        self._blank_info: Info = {}
        self.now: State | None = None
        self._spare: tuple[State, np.ndarray] | None = None

    def check_motion(self) -> None:
        """Raise an error if the mobility model cannot move the scenario's devices. No drop is needed."""
        if self.dataset is None:
            self._propagation.check_motion()

    @property
    def state(self) -> State:
        if self.now is None:
            raise ResetNeeded("The environment has not been reset yet; call reset() first.")
        return self.now

    @property
    def steps(self) -> np.ndarray:
        """The number of steps taken so far in each episode, shape (B,)."""
        return self.state.steps

    @property
    def over(self) -> bool:
        """Whether the first episode of the batch has ended."""
        state = self.now or self.state
        return state.clock - state.episodes.began.item(0) >= self.rules.episode_length

    def policy_uniforms(self, shape: tuple[int, ...]) -> np.ndarray:
        """Return a policy's uniform draws for this step, shape (B, *shape).

        They come from each drop's own key, so that a score does not depend on how the drops are batched.
        """
        return draws.uniform(self.state.episodes.keys, draws.POLICY, int(self.steps[0]), shape)

    def observer(
        self, level: Level, objective: str | None = None, part_features: tuple[Column, ...] | None = None
    ) -> Observation:
        """Return the `Observation` for an information level. Results are cached.

        For a policy that was made for another `objective`, the harm is in the units of that objective. For a
        policy that was made for fewer parts, only `part_features` are included.
        """
        settings = self._observation_settings
        code = settings.objective
        if objective is not None and level in ("neighbours", "global"):
            code = OBJECTIVES[objective].code
        if part_features is None or callable(level):
            part_features = settings.part_features
        for key, observation in self._observers:
            if key == (level, code, part_features):
                return observation
        observation = observation_for(settings._replace(objective=code, part_features=part_features), level)
        self._observers.append(((level, code, part_features), observation))
        return observation

    def present_ues(self, state: State) -> np.ndarray:
        """Return the UE records (B, U) for a best response, with the constraints and demands of `state`."""
        ues = np.tile(self.network.ues, (self.count, 1))
        for name, values in state.constraints._asdict().items():
            ues[name] = values
        for part in state.parts:
            ues = part.demands(ues)
        return ues

    def shaped(self, joint: np.ndarray) -> np.ndarray:
        """Return B joint actions, flat or not, in the shape (B, K, L), or (B, K + R, L) with controls."""
        joint = joint.reshape(self.count, -1, self.network.links.shape[1])
        return joint if self.controls is None else self.controls.padded(joint)

    def nearest(self, joint: np.ndarray, offered: Actions | None = None) -> np.ndarray:
        """Return the nearest joint actions (B, K, L) in the action set `offered`, by default the game's."""
        limits_w = self.state.constraints.max_power_w if self.constraints_vary else None
        if (controls := self.controls) is None:
            return (offered or self.actions).nearest(joint, limits_w)
        powers = (offered or controls.powers).nearest(controls.powers_in(joint), limits_w)
        return controls.joined(powers, entries_or_defaults(self.state, joint))

    def ue_observations(self, observer: Observation) -> np.ndarray:
        """Return the current UE observations, shape (B, A, F), in an array that the caller may keep."""
        state = self.now or self.state
        spare = self._spare
        self._spare = None
        if spare is not None and spare[0] is state and observer is self.observation:
            return spare[1]
        return observer.ue_observations(state)

    def cached_observations(self) -> np.ndarray:
        """Return the default UE observations. Do not modify them: the next `ue_observations` reuses them."""
        state = self.now or self.state
        self._spare = state, self.observation.ue_observations(state)
        return self._spare[1]

    def sized(self, level: Level, part_features: tuple[Column, ...] | None = None) -> Observation:
        """Return an `observer` whose sizes are known. A user's function is called once to measure them."""
        observation = self.observer(level, None, part_features)
        if not observation.ue_size:
            keys = draws.stream_keys(0, draws.VALIDATION, 0, self.count)
            observation.validate(
                self._begin(Episodes(keys, *np.zeros((3, self.count), np.int64)), None, None)
            )
        return observation

    def reset(
        self,
        seeds: Mapping[int, int] | None = None,
        recording: np.ndarray | None = None,
        mask: np.ndarray | None = None,
    ) -> None:
        """Start new episodes in all environments, or those in `mask` (B,). `seeds` maps indices to seeds."""
        mask = None if mask is None or mask.all() else mask
        if self.now is None and mask is None:
            # Seeded here, not in the constructor, so that SuperSuit's copies of an env get different drops.
            words = np.random.SeedSequence().generate_state(self.count, np.uint64)
            drawn = np.zeros(self.count, np.int64)
        else:
            words = self.state.episodes.seeds
            drawn = self.state.episodes.drawn
        if seeds:
            words = words.copy()
            drawn = drawn.copy()
            words[list(seeds)] = draws.seed_words(seeds.values())
            drawn[list(seeds)] = 0
        keys = draws.drop_keys(words, draws.TRAINING, drawn)
        if mask is None:
            episodes = Episodes(keys, np.zeros(self.count, np.int64), words, drawn + 1)
        else:
            old = self.state.episodes
            clock = self.state.clock
            keys = np.where(mask, keys, old.keys)
            began = np.where(mask, clock, old.began)
            episodes = Episodes(keys, began, words, drawn + mask)
        self.now = self.observation.validate(self._begin(episodes, recording, mask))

    def start(self, keys: np.ndarray, recording: Any = None, closed: bool = False, mask: Any = None) -> None:
        """Start episodes on the drops with these `keys`, or on a recording. See `Episodes` for `closed`."""
        zeros = np.zeros(self.count, np.int64)
        began = zeros if mask is None else np.where(mask, self.state.clock, self.state.episodes.began)
        episodes = Episodes(keys, began, keys, zeros, closed=closed)
        self.now = self.observation.validate(self._begin(episodes, recording, mask))

    def _begin(self, episodes: Episodes, recording: np.ndarray | None, mask: np.ndarray | None) -> State:
        config = self.config
        fresh = slice(None) if mask is None else mask
        keys = episodes.keys[fresh]
        if recording is None and self.dataset is not None:
            recording = self.dataset.training[self.dataset.indices_for(episodes.keys)]
        if recording is None:
            channel: Channel = DrawnChannel(self._propagation, keys)
        else:
            channel = RecordedChannel(config, keys, recording[fresh])
        parts = tuple(
            part.begun(episodes, mask) for part in (self.parts if mask is None else self.state.parts)
        )
        constraints = self._constraints_under(parts)
        clock = 0 if mask is None else self.state.clock
        batch_channel = (
            channel if mask is None else MixedChannel.of(as_drawn(self.state.channel), channel, mask)
        )
        if parts and isinstance(last := parts[-1], ControlsPart):
            last = last.started(episodes, mask, clock, channel)
            parts = (*parts[:-1], last)
            batch_channel = last.applied_to(batch_channel)
        silence = self._before_first_step(batch_channel, constraints, fresh)
        if mask is None:
            episodes.recording = recording
            return State(
                episodes,
                0,
                batch_channel,
                parts,
                constraints,
                *silence,
                batch_channel.known,
                constraints,
                self._silent_action,
            )
        old = self.state
        last_step = old.powers_w.copy(), old.interference_noise_w.copy(), old.rate.copy()
        for array, silent in zip(last_step, silence, strict=True):
            array[mask] = silent
        last_gains = np.where(mask[:, None, None, None], batch_channel.known, old.last_gains)
        return State(
            episodes,
            clock,
            batch_channel,
            parts,
            constraints,
            *last_step,
            last_gains,
            old.last_constraints,
            old.joint,
        )

    def rewind(self, mask: np.ndarray) -> None:
        """Restart the parts of the ended episodes in `mask`, so that no step takes them past their end."""
        old = self.state
        if old.parts:
            episodes = replace(old.episodes, began=np.where(mask, old.clock, old.episodes.began))
            parts = tuple(part.begun(episodes, mask) for part in old.parts)
            self.now = replace(
                old, episodes=episodes, parts=parts, constraints=self._constraints_under(parts)
            )

    def _constraints_under(self, parts: tuple[Part, ...]) -> Constraints:
        constraints = self._default_constraints
        for part in parts:
            constraints = part.constrain(constraints)
        return constraints

    def _before_first_step(
        self, channel: Channel, constraints: Constraints, indices: Any
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the powers, interference plus noise, and rates at a reset, when only fixed UEs transmit."""
        if isinstance(indices, slice) and not self.config.fixed_cellular:
            return self._silence
        powers_w, interference_noise_w, rate = (array[indices] for array in self._silence)
        if self.config.fixed_cellular:
            powers_w = np.minimum(
                powers_w, constraints.max_power_w[indices].take(self.network.links["owner"], axis=1)
            )
            interference_noise_w = interference_at_receivers(
                channel.known[indices], powers_w, self.network.noise_w
            )
        return powers_w, interference_noise_w, rate

    def step(self, joint: np.ndarray, advance: bool = True) -> Info:
        """Apply B checked joint actions, flat or not. Time moves on only if `advance` is true."""
        state = self.now or self.state
        powers = joint
        if self.controls is not None:
            state, powers = apply_controls(state, joint)
        channel = state.channel
        gains = channel.gains
        parts = state.parts
        constraints = state.constraints
        result = compute_step(self.network, self.reward_settings, constraints, gains, powers)
        info = info_of(result)
        if self.config.max_interference_w is not None:
            info |= self._interference_info(result)
        if parts:
            parts = ()
            for part in state.parts:
                parts += (part.advanced(state, result, info, advance),)
            constraints = self._constraints_under(parts) if self._sets_constraints else constraints
        info["rewards"] = self.reward.compute(state, result, info)
        if self.controls is not None:
            drawn = as_drawn(channel)
            channel = decisions_in(parts).applied_to(drawn.advanced() if advance else drawn, channel)
        elif advance:
            channel = channel.advanced()
        after = State(
            state.episodes,
            state.clock + advance,
            channel,
            parts,
            constraints,
            result.powers_w,
            result.interference_noise_w,
            result.rate,
            gains,
            state.constraints,
            joint,
        )
        self.now = self.observation.validate(after)
        return info

    def _interference_info(self, result: StepResult) -> Info:
        """Return the interference at each cellular UE's receiver, and whether it is within the threshold."""
        cellular = slice(self.config.num_d2d, None)
        interference_w = interference_by_ue(self.network, result.interference_noise_w)[:, cellular].copy()
        met = keeps_threshold(interference_w, self.network.ues["threshold_w"][cellular])
        return {"interference_w": interference_w, "interference_met": met}

    def blank_info(self) -> Info:
        """Return the info of a reset: a step's info with zeros, since libraries infer the layout from it."""
        if not self._blank_info:
            gains = self.state.channel.gains
            result = compute_step(
                self.network, self.reward_settings, self.state.constraints, gains, self._silent_action.copy()
            )
            info = info_of(result)
            for part in self.state.parts:
                part.blank(self.state, result, info)
            if self.config.max_interference_w is not None:
                info |= self._interference_info(result)
            self._blank_info = {name: np.zeros(array.shape, array.dtype) for name, array in info.items()}
        return {name: zeros.copy() for name, zeros in self._blank_info.items()}

    @contextmanager
    def all_or_nothing(self) -> Iterator[None]:
        """Restore the state if the block raises an exception."""
        before = self.now
        try:
            yield
        except BaseException:
            self.now = before
            raise
