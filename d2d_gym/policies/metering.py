"""Score a user's loop: install meters in their environment, run the loop, and collect its actions."""

import dataclasses
import os
from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np

from d2d_gym.game.controlled_actions import ControlledActions
from d2d_gym.game.drops import Drops
from d2d_gym.game.features import Column
from d2d_gym.game.game import Game
from d2d_gym.game.meter import EarlyEndError, Finished, Meter
from d2d_gym.game.parts import actions_of, features_of, parts_of
from d2d_gym.game.rules import GameSettings
from d2d_gym.game.scenario import Scenario
from d2d_gym.game.state import Part
from d2d_gym.policies.layers import LayeredEnv
from d2d_gym.policies.policy import Policy
from d2d_gym.policies.team import Team, controller_of
from d2d_gym.support.errors import InputError
from d2d_gym.support.fields import Tag, tagged
from d2d_gym.support.memory import check_memory

# Actions that differ by less than this, which is 0.0003 dB, count as equal.
SAME_ACTION = 1e-5


def _features_for(game: Game, parts: tuple[Part, ...]) -> tuple[Column, ...]:
    """Return the features of the scored `parts` that the loop's original `game` also observes."""
    observed = game.observation.part_features
    for part in game.parts if isinstance(game.rules.observation, str) else ():
        if part.is_optional and part.marker in observed and part.marker not in features_of(parts):
            raise InputError(
                f"The policy's environment observes features from {part.setting}, which the scored scenario "
                "does not have. Score the policy on its own environment, or use the same settings for both."
            )
    return features_of(part for part in parts if part.marker in observed or not part.is_optional)


def _have_same_controls(first: ControlledActions, second: ControlledActions) -> bool:
    forms = {(type(each), tuple(each.owners), each.shape, each.choices) for each in (first, second)}
    return len(forms) == 1


def install_meter(base_env: Any, policy: Policy, ues: np.ndarray, drops: Any) -> Meter:
    """Replace a borrowed environment's game with a meter. `drops` holds the arguments of `Meter.load`.

    A solo environment switches to the UE in `ues`. Opponents are removed, since scoring supplies its own.
    """
    scored = {name: getattr(policy.rules, name) for name in tagged(GameSettings, Tag.SCORED)}
    scenario = Scenario(policy.config, base_env._game.rules.changed(**scored), policy.scenario.gains)
    features = _features_for(base_env._game, parts_of(scenario))
    meter = Meter(scenario, base_env._game.count, None, features)
    given = policy.rules.as_given()
    meter.scenario = scenario.with_rules(
        **{name: given[name] for name in tagged(GameSettings, Tag.OBJECTIVE)}
    )
    controls = base_env._game.controls
    if meter.controls is not None and controls is None:
        meter.actions = meter.controls.powers  # the loop sets only powers
    elif meter.controls is not None and not _have_same_controls(meter.controls, controls):
        raise InputError(
            "The policy's environment and the scored scenario have different controls. Score the policy on "
            "its own environment, or use the same controls for both."
        )
    base_env._game = meter
    base_env._opponents = None
    if "agent" in base_env._keywords:
        base_env._control(ues if len(ues) else controller_of(policy.scenario))
        base_env._keywords["agent"] = base_env._agent_names[0]
    meter.load(*drops)
    return meter


def _start(
    base_env: Any, scored: Policy, others: Team | None, unused: list[Any], drops: Any
) -> tuple[Any, int]:
    """Install a meter for the UEs of `scored`. Return an identifier for the env, and its batch size.

    The first environment takes `others` from `unused`. Each further one gets a copy with a separate memory.
    """
    meter = install_meter(base_env, scored, scored.ues, drops)
    action_set = scored.rules.actions_in(meter.network)
    if others is not None:
        teammates = unused.pop() if unused else others.clone()
        meter.complete = lambda game, joint: game.nearest(
            np.where(teammates.mask, teammates.decide(game), joint), action_set
        )
    elif len(action_set.discrete_levels) and not np.array_equal(
        action_set.discrete_levels, meter.actions.discrete_levels
    ):
        meter.complete = lambda game, joint: game.nearest(joint, action_set)
    return (os.getpid(), id(base_env)), meter.count


def _collect(base_env: Any) -> tuple[list[Finished], int]:
    return base_env._game.collect(), 0 if base_env._game.now is None else int(base_env._game.steps.max())


class Replay(Policy):
    """A policy that repeats recorded joint actions `joint_actions`, shape (drops, steps, K, L).

    Attributes:
        reward_input_sums: `Finished.reward_input_sums` for each drop.
        decisions_s: the loop's mean time per step, for each call of the loop.
    """

    def __init__(
        self, scored: Policy, joint_actions: np.ndarray, reward_input_sums: np.ndarray, times_s: list[float]
    ) -> None:
        super().__init__(scored.scenario)
        self.reward_input_sums = reward_input_sums
        self.joint_actions = joint_actions
        self.decisions_s = times_s
        # A user's reward function may keep state, so the episodes are replayed one at a time.
        self.max_batch = 1 if callable(scored.rules.reward) else self.max_batch

    def joint_action(self, game: Game, mask: np.ndarray | None = None) -> np.ndarray:
        return self.joint_actions[game.state.episodes.drawn, game.steps]


def check_recording_fits(policy: Policy, drops: Drops) -> None:
    num_values = drops.count * policy.rules.episode_length * actions_of(policy.scenario).idle.size
    check_memory("The recorded actions", 4 * num_values, "Score fewer episodes.")


def record(
    env: LayeredEnv,
    loop: Callable[[int | None], Any],
    policies: tuple[Policy, Team | None],
    drops: Drops,
    on_steps: Callable[[int], None] = lambda steps: None,
) -> Replay:
    """Call `loop(seed)`, then `loop(None)`, until all `drops` have been run. Then restore `env`.

    The drops are divided among the environments of a vector. For a standard loop, which has the attribute
    `batch`, only the first environment counts at first. The others join if they took the same actions.

    Args:
        policies: a policy with the loop's scenario and UEs, and the team of all other UEs, if any.
        on_steps: called with the number of steps that each call of `loop` finished.
    """
    others = policies[1]
    # This policy is sent to the workers, which only need to know that recorded gains exist, so keep one drop.
    gains = None if drops.recording is None else drops.recording[:1]
    scored = Policy(dataclasses.replace(policies[0].scenario, gains=gains))
    scored.ues = policies[0].ues
    length = scored.rules.episode_length
    shape = actions_of(scored.scenario).joint_shape
    check_recording_fits(scored, drops)
    actions = np.empty((drops.count, length, *shape), np.float32)
    times_s = []
    reward_input_sums = np.empty((drops.count, 3, scored.config.num_ues))
    with env.borrowed():
        sizes = dict(env.ask(_start, scored, others, [others], (drops.keys, drops.recording, drops.closed)))
        env_indices = dict(zip(sizes, np.split(np.arange(sum(sizes.values())), len(sizes)), strict=True))

        def assign(first: int, width: int) -> int:
            numbers = {name: first + indices % width for name, indices in env_indices.items()}
            env.ask(lambda base_env: base_env._game.assign_drops(numbers[os.getpid(), id(base_env)], width))
            return width

        total = sum(sizes.values())
        first_env = next(iter(sizes.values()))
        is_probing = getattr(loop, "batch", 0) is None and len(sizes) > 1
        width = assign(0, first_env if is_probing else getattr(loop, "batch", None) or total)
        done = 0
        while done < drops.count:
            began_s = perf_counter()
            loop(None if done else int(drops.keys[0]) % 2**31)
            elapsed_s = perf_counter() - began_s
            finished, steps = zip(*env.ask(_collect), strict=True)
            by_env = zip(env_indices.values(), finished, strict=True)
            episodes = [
                each._replace(place=indices[each.place]) for indices, ended in by_env for each in ended
            ]
            counted = [each for each in episodes if each.place < width]
            if not counted and 0 < max(steps) < length:
                raise EarlyEndError(max(steps), length)
            if not counted:
                raise InputError(
                    "The loop finished no episode on the scoring drops. Each call must reset and step the "
                    "same environment object that was passed to own_loop. For a vector environment, it must "
                    "run all sub-environments."
                )
            for each in counted:
                actions[each.number].flat = each.joint_actions
                reward_input_sums[each.number] = each.reward_input_sums
            done += len(counted)
            times_s.append(elapsed_s / (len(counted) * length))
            on_steps(len(counted) * length)
            if is_probing:
                is_probing = False
                if all(
                    np.allclose(actions[e.number].flat, e.joint_actions.flat, 0, SAME_ACTION)
                    for e in episodes
                ):
                    width = assign(done, total)
    return Replay(scored, actions, reward_input_sums, times_s)
