"""The base class of all environments: construction, spaces, unit conversion and rendering."""

import math
import pickle
import sys
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import cloudpickle
import numpy as np
from gymnasium.spaces import Box, Space
from numpy.typing import ArrayLike

from d2d_gym.envs.fixed_settings import fix_settings
from d2d_gym.envs.rendering import RENDER_MODES, Renderer
from d2d_gym.game.actions import decode, encode
from d2d_gym.game.applying_controls import default_entries
from d2d_gym.game.controlled_actions import CONTROLLER, ControlledActions
from d2d_gym.game.game import Game
from d2d_gym.game.idle import warn_of_idle_settings
from d2d_gym.game.ids import DEFAULT, registered_id
from d2d_gym.game.meter import ACCESS_LOG
from d2d_gym.game.observations import Global
from d2d_gym.game.recordings import from_options
from d2d_gym.game.settings import EnvId, check_scenario, find_id, resolve_with_dataset
from d2d_gym.game.state import State
from d2d_gym.game.step import Info
from d2d_gym.policies.layers import UnreachableError
from d2d_gym.policies.policy import Policy
from d2d_gym.policies.team import LearnerSlots, controller_of, ues_among
from d2d_gym.radio.arrays import check_powers, real_array
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.layout import Layout
from d2d_gym.support.errors import InputError, brief, check_choice, check_size
from d2d_gym.support.jit import no_alloc, over_batch
from d2d_gym.support.memory import check_memory, too_large, within_memory

Options = Mapping[str, Any] | None
METADATA: dict[str, Any] = {"render_modes": list(RENDER_MODES), "render_fps": 4}
# The info keys that apply only to cellular UEs, with the values that D2D pairs get.
CELLULAR_ONLY = {"interference_w": 0.0, "interference_met": True}


@over_batch
@no_alloc
def _fill_ue_powers(
    start: int, stop: int, links: np.ndarray, powers_w: np.ndarray, ue_powers_w: np.ndarray
) -> None:
    """Fill `ue_powers_w` as `Network.by_ue` would, but quickly enough for every step."""
    for b in range(start, stop):
        for j, link in enumerate(links.flat):
            ue_powers_w.flat[b * (ue_powers_w.size // len(powers_w)) + link.slot] = powers_w[b].flat[j]


@fix_settings
class BaseEnv:
    """The base class of all environments: a thin layer over a `Game`, with optional batch and UE axes.

    The caller controls the UEs `_ues`. These are all UEs that act, unless the environment has opponents.
    """

    _batched = False
    _per_ue = False
    _in_turn = False
    _learners: LearnerSlots | None = None
    _opponents: Policy | None = None
    render_mode: str | None

    @within_memory()
    def _open(self, count: int, render_mode: str | None, settings: dict[str, Any]) -> None:
        env_id = check_scenario(settings.get("scenario", DEFAULT))
        scenario, dataset = resolve_with_dataset(settings | {"scenario": env_id})
        warn_of_idle_settings(env_id, scenario, dataset is not None)
        self._game = Game(scenario, count, dataset)
        self._game.check_motion()
        self._keywords: dict[str, Any] = {"scenario": env_id, **getattr(dataset, "keywords", {})}
        self.render_mode = render_mode and check_choice("render_mode", render_mode, RENDER_MODES)
        self._renderer = Renderer()
        self._control(np.append(self._game.actions.everyone, controller_of(scenario)))

    def _control(self, agents: np.ndarray) -> None:
        """Let the caller control `agents`. A controller that is not an agent uses its default action."""
        self._ues = ues_among(agents, self.config)
        self._has_controller = len(self._ues) < len(agents)
        self._learner_links = self._game.actions.mask_of(agents)
        self._others_links = ~self._learner_links
        vars(self).pop("_flat_indices", None)

    @cached_property
    def _flat_indices(self) -> list[int]:
        """The indices of the caller's UEs in a flattened array of shape (B, U)."""
        return (np.arange(self._game.count)[:, None] * self.config.num_ues + self._ues).ravel().tolist()

    def _set_opponents(self, learners: LearnerSlots) -> None:
        from d2d_gym.catalog.loading import load_opponents  # it imports all baselines, which slows the start

        self._keywords["opponents"] = learners.opponents
        self._learners = learners
        self._control(learners.agents(self._game.scenario))
        if not len(self._ues) and self._batched:
            raise InputError(
                "opponents covers every UE, and a batched environment cannot have the controller as its "
                'agent. Use parallel_env, or D2DUnderlaySolo-v0 with agent="controller".'
            )
        self._opponents = load_opponents(learners, self._game.scenario)

    @property
    def _id(self) -> EnvId:
        """The environment id to use in reports. An id from `gym.register` is found only in `spec`."""
        spec = getattr(self, "spec", None)
        env_id = self._keywords["scenario"]
        registered = spec and spec.id != env_id and registered_id(spec.id)
        if registered and find_id(registered.kwargs.get("scenario", DEFAULT)) == env_id:
            return find_id(registered.id).copy_with(solo=None)
        return find_id(env_id)

    @property
    def _names(self) -> list[str]:
        names = self.config.ue_names
        return [names[ue] for ue in self._ues]

    @property
    def _agent_names(self) -> list[str]:
        return [*self._names, *[CONTROLLER] * self._has_controller]

    def _select_learners(self, per_ue: np.ndarray) -> np.ndarray:
        """Return an array (B, U, ...) without the opponents and the fixed UEs."""
        return per_ue if len(self._ues) == per_ue.shape[1] else per_ue[:, self._ues]

    def _run_here(self, call: bytes) -> bytes:
        """Call a pickled function on this environment in a worker process. See `LayeredEnv.ask`."""
        # An env does not know its wrappers. The workers of Gymnasium and SB3 keep the outermost in `env`.
        self._outermost = sys._getframe(1).f_locals.get("env")
        try:
            if getattr(self._outermost, "unwrapped", None) is not self:
                raise UnreachableError(
                    "This vector environment uses a custom worker. Pass an environment that runs in this "
                    "process."
                )
            function, args = pickle.loads(call)
            return cloudpickle.dumps(function(self, *args))
        except Exception as error:  # raising it here would end the worker
            return cloudpickle.dumps(error)

    @within_memory()
    def _spaces(self) -> tuple[Box, Space[Any]]:
        """Return the observation and action spaces of one UE, or of all UEs together."""
        game = self._game
        observation = game.sized(game.rules.observation)
        if self._per_ue:
            shape = game.count, self.config.num_agents, observation.ue_size
            check_size("The observations", shape, fix := 'Use observation="neighbours".')
            # Three float32 copies: the last observation, the next one, and the learner's copy.
            check_memory("The observations of three steps", 3 * 4 * math.prod(shape), fix)
        return observation.space(self._per_ue), game.actions.space(self._per_ue)

    def _reset(self, seeds: Mapping[int, int], options: Options, mask: np.ndarray | None = None) -> None:
        """Start episodes. Invalid input leaves the environment unchanged."""
        game = self._game
        count = game.count if self._batched else None
        try:
            game.reset(seeds, from_options(options, game.config, game.rules.episode_length, count), mask)
        except MemoryError as error:
            raise too_large(error) from None
        self._show()

    def _step(self, joint: np.ndarray, advance: bool = True) -> Info:
        if self._learners is not None:
            others = self._game.actions.idle
            if (opponents := self._opponents) is not None and not opponents.runs_users_code:
                others = opponents.joint_action(self._game, self._others_links)
            elif opponents is not None:
                with opponents.eval_mode():
                    others = opponents.joint_action(self._game, self._others_links)
            joint = np.where(self._learner_links, joint, others)
        info = self._game.step(joint, advance)
        if self.render_mode:
            self._show()
        return info

    def _show(self) -> None:
        if self.render_mode == "human":
            self._render_one()

    def _ue_observations(self) -> np.ndarray:
        """Return the observations of the caller's A UEs, shape (B, A, F)."""
        game = self._game
        observations = game.observation.ue_observations(game.now or game.state)
        return observations if self._learners is None else self._select_learners(observations)

    def _ue_infos(self, info: Info) -> list[dict[str, Any]]:
        """Split a step's info into a dict for each of the caller's UEs, drop by drop."""
        network = self._game.network
        indices = self._flat_indices
        ee = info["ee"].ravel().tolist()
        rate = info["rate"].ravel().tolist()
        cost = info["cost"].ravel().tolist()
        met = info["qos_met"].ravel().tolist()
        ue_powers_w = np.zeros((len(ee), len(network.links)))
        _fill_ue_powers(self._game.count, 1, network.links, info["powers"], ue_powers_w)
        infos = [
            {"ee": ee[at], "rate": rate[at], "cost": cost[at], "qos_met": met[at], "powers": ue_powers_w[at]}
            for at in indices
        ]
        num_fixed_keys = 6  # those five and `rewards` come first
        for name in list(info)[num_fixed_keys:] if len(info) > num_fixed_keys else ():
            per_ue = info[name]
            if name == "controls":
                per_ue = self._controls_by_ue(per_ue)
            elif name in CELLULAR_ONLY:
                per_ue = np.full(info["ee"].shape, CELLULAR_ONLY[name])
                per_ue[:, network.ues["is_cellular"]] = info[name]
            pick = per_ue.item if per_ue.ndim == 2 else per_ue.reshape(len(ee), per_ue.shape[2]).__getitem__
            for ue_info, at in zip(infos, indices, strict=True):
                ue_info[name] = pick(at)
        return infos

    def _controls_by_ue(self, controls: np.ndarray) -> np.ndarray:
        """Return each UE's controls, or zeros, shape (B, U, size). A controller's are given to all UEs."""
        actions = self._game.controls
        assert actions is not None
        by_ue = np.zeros((len(controls), self.config.num_ues, controls.shape[2]), controls.dtype)
        by_ue[:, slice(None) if actions.has_controller else actions.owners] = controls
        return by_ue

    def _of_controller(self, info: Info) -> tuple[np.ndarray, float, dict[str, Any]]:
        """Return the controller's observation, reward and info after a step of an unbatched environment."""
        observation = self._game.state.parts[-1].controller_observations()[0]
        return observation, float(info["rewards"].mean()), {"controls": info["controls"][0, 0].copy()}

    def _controller_spaces(self) -> tuple[Box, Space[Any]]:
        assert self._game.controls is not None
        return self._game.observation.controller_space(), self._game.controls.controller_space()

    def _read_state(self) -> State:
        """Return the state for a user's code, and record the access if a policy is being scored."""
        self._note_reading()
        return self._game.state

    def _note_reading(self) -> None:
        if (log := ACCESS_LOG.get()) is not None:
            log.games_read.add(self._game)

    @property
    def config(self) -> CellConfig:
        """The `CellConfig`, which holds the network and channel settings."""
        return self._game.config

    @property
    def gains(self) -> np.ndarray:
        """A copy of the true gains for the next action, shape (K, L, L), or (B, K, L, L) in a batch."""
        gains = self._read_state().channel.gains
        return (gains if self._batched else gains[0]).copy()

    @property
    def layout(self) -> Layout | None:
        """The current positions of the UEs in the first environment, or None if you supplied the gains."""
        return self._layout_of(0)

    def _layout_of(self, index: int) -> Layout | None:
        return self._read_state().channel.layout(index)

    @property
    def state_space(self) -> Box:
        """The space of `state()`."""
        return self._game.observer("global").space(per_ue=False)

    def state(self) -> np.ndarray:
        """Return the state for centralised critics: all `neighbours` observations, then all true gains."""
        return self._state_of(self._read_state())

    def _state_of(self, game_state: State) -> np.ndarray:
        observer = self._game.observer("global")
        assert isinstance(observer, Global)
        state = observer.flat(game_state, game_state.channel.gains)
        return state.reshape(self._game.count, -1) if self._batched else state

    def encode_powers(self, powers: ArrayLike, controls: ArrayLike | None = None) -> Any:
        """Convert transmit powers in watts to an action for `step`.

        Args:
            powers: the power of each link in watts, shape (..., K, L).
            controls: only for an environment with `Controls`. It has shape (..., owners, size), or broadcasts
                to (owners, size). If it is omitted, the default controls of the current step are used.

        Returns:
            The action that transmits these powers. With discrete actions, this is the nearest action.
        """
        game = self._game
        joint = encode(game.network, check_powers(self.config, powers))
        if not isinstance(actions := game.actions, ControlledActions):
            if controls is not None:
                raise InputError(
                    f"controls is {brief(controls)}, but this environment has no controls. Omit the argument."
                )
            return self._from_joint(joint)
        if controls is not None:
            lead = joint.shape[:-2] or np.shape(controls)[:-2]
            entries = actions.checked_entries("controls", controls, lead)
        else:
            entries = default_entries(game.state)[slice(None) if self._batched else 0]
        lead = np.broadcast_shapes(joint.shape[:-2], entries.shape[:-2])
        return self._from_joint(actions.joined(np.broadcast_to(joint, lead + joint.shape[-2:]), entries))

    def decode_action(self, action: Any) -> np.ndarray:
        """Convert an action to powers in watts, shape (..., K, L), within the configured power limits."""
        joint = np.ascontiguousarray(self._to_joint(action)[..., : self.config.num_channels, :])
        return decode(self._game.network, joint.reshape(-1, *joint.shape[-2:])).reshape(joint.shape)

    def _from_joint(self, joint: np.ndarray) -> Any:
        """Convert joint actions (..., K, L) to the form that this environment's `step` takes."""
        actions = self._game.actions
        if not self._per_ue:
            return actions.to_flat(joint)
        return actions.to_ues(joint).take(self._ues, joint.ndim - 2).reshape(-1, *actions.ue_shape)

    def _to_joint(self, action: Any) -> np.ndarray:
        actions = self._game.actions
        array = real_array("The action", action)
        if not self._per_ue:
            joint = actions.from_flat(actions.check(array, (*array.shape[:-1], *actions.flat_shape)))
            return joint.reshape(*array.shape[:-1], *actions.joint_shape)
        if not array.ndim or not array.size or len(array) % len(self._ues):
            raise InputError(
                f"The action has shape {array.shape}. Pass one action for each UE of each environment."
            )
        ue_actions = actions.check(array, (len(array), *actions.ue_shape))
        return actions.from_ues(ue_actions.reshape(-1, len(self._ues), *actions.ue_shape), self._ues)

    def render(self) -> Any:
        """Render the last step in `render_mode`: as pixels (480, 960, 3), as text, or in a window."""
        return self._render_one()

    def _render_one(self, index: int = 0) -> Any:
        return self._renderer.render(self._game, self.render_mode, index)

    def close(self) -> None:
        if "_renderer" in vars(self):  # Gymnasium also closes an env whose constructor failed
            self._renderer.close()
        if self._opponents is not None:
            self._opponents.close()


def check_time_limit(max_episode_steps: int | None, length: int) -> None:
    if max_episode_steps is not None and max_episode_steps > length:
        raise InputError(
            f"max_episode_steps={max_episode_steps} can only shorten an episode, but episodes have {length} "
            f"steps. Pass episode_length={max_episode_steps} instead."
        )
