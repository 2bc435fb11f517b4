"""Policies that are scored by stepping the user's environment, including its wrappers."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from d2d_gym.game.drops import Drops
from d2d_gym.game.game import Game
from d2d_gym.game.meter import EarlyEndError, Meter
from d2d_gym.game.observations import IN_TURN
from d2d_gym.game.scenario import Scenario
from d2d_gym.policies.actor import Actor, Form, Tally, is_model
from d2d_gym.policies.layers import LayeredEnv
from d2d_gym.policies.loops import LoopActor, PlainLoop
from d2d_gym.policies.metering import install_meter, record
from d2d_gym.policies.policy import Policy, Ues
from d2d_gym.policies.team import Team, ues_among
from d2d_gym.radio.config import size_in_words
from d2d_gym.support.coroutine import Coroutine, Pause
from d2d_gym.support.errors import InputError
from d2d_gym.support.snapshot import Snapshot

Loop = Callable[[int | None], Any]
_MUST_ACT_FROM_START = (
    "A policy behind wrappers must act in every step from the start of an episode, and in all environments "
    "at once. Reset the environment."
)


class LoopPolicy(Policy):
    """A policy that controls the UEs `ues` through a loop over `env`. `metering.record` scores it."""

    runs_loop = True
    sets_only_powers = False

    def __init__(self, scenario: Scenario, env: LayeredEnv, ues: Ues) -> None:
        super().__init__(scenario)
        self.env = env
        self.ues = self.ues if ues is None else ues
        base_env = env.innermost
        if not env.has_size_of(scenario.config):
            raise InputError(
                f"The policy's environment has {size_in_words(base_env.config)}, but the scored scenario has "
                f"{size_in_words(self.config)}. Wrappers have a fixed size, so create the environment with "
                "the scored settings."
            )
        if not env.is_solo and not np.isin(self.ues, base_env._ues).all():
            raise InputError(
                "The policy's environment has opponents, so the policy cannot control all the UEs that are "
                "assigned to it. Give the opponents' UEs a policy too, with per_agent or opponents=."
            )
        if base_env._in_turn and len(self.ues) < scenario.config.num_agents:
            raise InputError(
                "UEs that act in turn cannot be combined with other policies. Use parallel_env instead of "
                "aec_env."
            )
        self.knows = base_env._game.observation.knows if base_env._per_ue else "global"
        if base_env._in_turn:
            self.knows = IN_TURN.get(self.knows, self.knows)
            self.add_note("its UEs act in turn")
        self.add_note(env.note)

    @property
    def needs_one_env(self) -> bool:
        """Whether one run of the env covers all of the policy's UEs. A solo env covers only one."""
        return not self.env.is_solo or len(self.ues) == 1

    def loop(self) -> Loop:
        """Return a function that takes a seed and runs one or more episodes in `env`."""
        raise NotImplementedError


class OwnLoopPolicy(LoopPolicy):
    """A policy whose loop is the user's function `play`."""

    def __init__(self, play: Callable[[], Any], *args: Any) -> None:
        super().__init__(*args)
        self._play = play
        self.holds_env = self.runs_users_code = True
        # The loop sees the observations of all its UEs.
        self.knows = self.knows if self.env.is_solo else "global"

    def loop(self) -> Loop:
        def play(seed: int | None) -> None:
            self.env.note_use_of_state(self._play)
            self._play()

        return play

    def decide(self, game: Game) -> np.ndarray:
        raise InputError(
            "own_loop runs whole episodes, so it cannot be an opponent, share a team with another own_loop, "
            "or control several UEs through a solo environment. Use d2d_gym.through(env, policy) instead."
        )


class Member(NamedTuple):
    """An actor, the `form` in which it is called, and its UEs. With `per_ue`, each UE gets a copy."""

    actor: Actor
    form: Form
    ues: np.ndarray
    per_ue: bool = False


class PlainLoopPolicy(LoopPolicy):
    """A policy that runs the standard loop for its environment's API, with actions from `members`.

    As an opponent, or in a team with another loop, it cannot be recorded in advance, and runs step by step.
    """

    def __init__(self, scenario: Scenario, env: LayeredEnv, members: list[Member]) -> None:
        super().__init__(scenario, env, np.sort(np.concatenate([member.ues for member in members])))
        self.members = members
        self._tally = Tally()
        self.checks_mixing = False
        self.max_batch = (
            env.innermost._game.count if members[0].form != Form.BY_AGENT and not members[0].per_ue else 1
        )
        all_agent_forms = {Form.BY_AGENT, *([Form.SINGLE] if env.takes_tensordicts else [])}
        takes_all_agents = any(member.form in all_agent_forms and not member.per_ue for member in members)
        is_users = any(layer.is_users for layer in env.layers)
        self.holds_env = self.runs_users_code = is_users or any(member.actor.is_users for member in members)
        if takes_all_agents or self.holds_env:
            self.mark_unchecked(takes_all_agents)
        self._loop_actors: list[LoopActor] = []
        self._runs: dict[tuple[int, int], _PausedLoop] = {}
        self._last: tuple[Any, int, np.ndarray] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_runs": {}, "_last": None}

    def clone(self) -> Self:
        other = super().clone()  # by way of `__getstate__`, so it has no runs yet
        other.members = [member._replace(actor=member.actor.clone()) for member in self.members]
        return other

    def loop(self, env: LayeredEnv | None = None) -> Loop:
        env = env or self.env
        names = np.array(self.config.ue_names)
        self._loop_actors = []
        # The environment also needs actions for the UEs that other policies control. The first member
        # supplies them, and they are discarded.
        other_ues = np.setdiff1d(env.innermost._ues, self.ues)
        for number, (actor, form, ues, per_ue) in enumerate(self.members):
            agents = names[np.union1d(ues, other_ues) if number == 0 else ues].tolist()
            if per_ue and not env.is_solo:
                self._loop_actors += [LoopActor(actor, Form.SINGLE, agents[:1])]
                self._loop_actors += [LoopActor(actor.clone(), Form.SINGLE, [name]) for name in agents[1:]]
            else:
                self._loop_actors += [LoopActor(actor, form, agents if len(self.members) > 1 else None)]
        if env.takes_tensordicts:
            from d2d_gym.policies.tensordict_loop import TensorDictLoop  # it imports TorchRL

            return TensorDictLoop(env, self._loop_actors, self.rules.episode_length)
        return PlainLoop(env, self._loop_actors, self.rules.episode_length, self._tally)

    def decide(self, game: Game) -> np.ndarray:
        episodes = game.state.episodes
        clock = game.state.clock
        steps_since = clock - self._last[1] if self._last and self._last[0] is episodes else None
        if self._last and steps_since == 0:
            return self._last[2].copy()
        if game.steps.any() and steps_since != 1:
            raise InputError(_MUST_ACT_FROM_START)
        self._last = None
        actions = game.controls or game.actions
        joint = np.empty((game.count, *actions.joint_shape), np.float32)
        for first in range(0, game.count, self.max_batch):
            batch = slice(first, first + self.max_batch)
            for ues in self.ues[:, None] if self.env.is_solo else [self.ues]:
                if (first, ues[0]) not in self._runs:
                    self._runs[first, ues[0]] = _PausedLoop(self.clone() if self._runs else self, ues)
                action = self._runs[first, ues[0]].next_action(game, batch)
                np.copyto(joint[batch], action, where=(ues[0] == self.ues[0]) | actions.mask_of(ues))
        self._last = episodes, clock, joint.copy()
        return joint

    def close(self) -> None:
        for run in self._runs.values():
            run.close()
        self._last = None

    def review(self) -> None:
        self.add_note(self._tally.range_note)
        if self.checks_mixing and any(each.actor.mixes_batch(each.last_batch) for each in self._loop_actors):
            self.note_mixed_batch()


def in_loop(actor: Actor, scenario: Scenario, ues: Ues, env: LayeredEnv) -> PlainLoopPolicy:
    """Return a policy that passes the observations of `env` to `actor` unchanged."""
    form = Form.BATCH if env.innermost._per_ue and env.protocol in ("vector", "sb3") else Form.SINGLE
    if env.protocol == "parallel":
        form = Form.BATCH if is_model(actor.source) else Form.BY_AGENT
    if env.takes_tensordicts:
        form = Form.BATCH if is_model(actor.source) else Form.SINGLE
    everyone = np.arange(scenario.config.num_agents)
    return PlainLoopPolicy(scenario, env, [Member(actor, form, everyone if ues is None else ues)])


def loops_in(policy: Policy) -> list[tuple[LoopPolicy, np.ndarray]]:
    """Return the members of a policy whose actions are recorded before scoring, with their UEs."""
    return [
        (each, ues) for each, ues in policy.leaves() if isinstance(each, LoopPolicy) and each.needs_one_env
    ]


def recorded(policy: Policy, drops: Drops, on_steps: Callable[[int], None] = lambda steps: None) -> Policy:
    """Run any loop in `policy` on `drops`, and return a replay of the actions. Without one, return `policy`.

    In a team, one loop leads, and the meter asks the other members for their part of each joint action.
    """
    leaves = list(policy.leaves())
    if not (loops := loops_in(policy)):
        return policy
    lead, ues = max(loops, key=lambda leaf: isinstance(leaf[0], OwnLoopPolicy))
    rest = {str(number): leaf for number, leaf in enumerate(leaves) if leaf[0] is not lead}
    lead.ues = ues_among(ues, policy.config)
    tally = Tally()
    others = Team(policy.scenario, rest) if rest else None
    replay = record(lead.env, lead.loop(), (lead, others), drops, on_steps)
    tally.add(replay.joint_actions[:100, :, : policy.config.num_channels][..., lead.network.links_of(ues)])
    if policy.rules.action == "continuous":
        lead.add_note(tally.on_off_note)
    return replay


def _run_with_pauses(loop: Loop, seed: int, meter: Meter, pause: Pause) -> None:
    meter.complete = lambda _, joint: np.resize(pause(joint.copy()), joint.shape)
    loop(seed)


class _PausedLoop:
    """One run of a standard loop, which pauses whenever the wrappers step the innermost env.

    It resumes with the joint action that the scored game took, which includes the other members' actions.
    Several runs may share one env object, so each keeps its own snapshot of the wrappers.
    """

    def __init__(self, policy: PlainLoopPolicy, ues: np.ndarray) -> None:
        self._policy = policy
        self._ues = ues
        self._env = policy.env.in_this_process()
        self._loop = policy.loop(self._env)
        self._saved: Snapshot | None = None
        self._run: Coroutine | None = None

    def _begin(self, game: Game, batch: slice) -> Coroutine:
        episodes = game.state.episodes
        recording = None if episodes.recording is None else episodes.recording[batch]
        keys = episodes.keys[batch]
        drops = keys, recording, episodes.closed
        meters = [install_meter(base_env, self._policy, self._ues, drops) for base_env in self._env.base_envs]
        for meter in meters:
            meter.assign_drops(np.arange(meter.count) % len(keys), 0)
        self._meter = meters[0]
        # The run must not hold this object, or it could never be freed.
        return Coroutine(partial(_run_with_pauses, self._loop, int(keys[0]) % 2**31, self._meter))

    @contextmanager
    def _resumed_wrappers(self) -> Iterator[None]:
        with self._env.borrowed():
            if self._saved is not None:
                self._saved.restore()
            yield
            self._saved = self._env.snapshot()

    def close(self) -> None:
        """End the run, if it was left in mid-episode."""
        if self._run is not None:
            with self._resumed_wrappers():
                self._run.close()

    def next_action(self, game: Game, batch: slice) -> np.ndarray:
        """Return the next joint actions that reach the innermost env, for one slice of the batch."""
        step = int(game.steps[0])
        length = self._policy.rules.episode_length
        if step and not (self._run and self._run.can_resume):
            raise InputError(_MUST_ACT_FROM_START)
        with self._resumed_wrappers():
            if self._run is None or step == 0:
                if self._run is not None:
                    self._run.close()
                self._run = self._begin(game, batch)
            joint = self._run.resume(game.shaped(game.state.joint)[batch])
            if joint is None or self._meter.refusal:
                raise self._meter.refusal or EarlyEndError(step, length)
            if step == length - 1:  # this is the last call, so let the wrappers finish the episode
                self._run.resume(joint)
        return joint[: len(range(game.count)[batch])]
