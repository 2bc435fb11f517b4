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

# Actions that differ by less are the same move: it is 0.0003 dB.
SAME_ACTION = 1e-5


def _features_for(game: Game, parts: tuple[Part, ...]) -> tuple[Column, ...]:
    """Return the features of the scored `parts` that the loop's original `game` also shows."""
    shown = game.observation.part_features
    for part in game.parts if isinstance(game.rules.observation, str) else ():
        if part.is_optional and part.marker in shown and part.marker not in features_of(parts):
            raise InputError(
                f"The policy's env has {part.setting}, and the scored game lacks what it observes of that; "
                "score it on that env, or give the same settings."
            )
    return features_of(part for part in parts if part.marker in shown or not part.is_optional)


def _have_same_controls(first: ControlledActions, second: ControlledActions) -> bool:
    forms = {(type(each), tuple(each.owners), each.shape, each.choices) for each in (first, second)}
    return len(forms) == 1


def install_meter(view: Any, policy: Policy, ues: np.ndarray, drops: Any) -> Meter:
    """Replace a borrowed env's game by a meter. `drops` holds the arguments of `Meter.load`.

    A solo view moves to the UE in `ues`. The view's opponents leave, since scoring brings its own.
    """
    scored = {name: getattr(policy.rules, name) for name in tagged(GameSettings, Tag.SCORED)}
    scenario = Scenario(policy.config, view._game.rules.changed(**scored), policy.scenario.gains)
    shown = _features_for(view._game, parts_of(scenario))
    meter = Meter(scenario, view._game.count, None, shown)
    given = policy.rules.as_given()
    meter.scenario = scenario.with_rules(
        **{name: given[name] for name in tagged(GameSettings, Tag.OBJECTIVE)}
    )
    controls = view._game.controls
    if meter.controls is not None and controls is None:
        meter.actions = meter.controls.powers  # the loop sets only powers
    elif meter.controls is not None and not _have_same_controls(meter.controls, controls):
        raise InputError(
            "The policy's env has other controls than the scored game; score it on that env, or give the "
            "same controls."
        )
    view._game = meter
    view._opponents = None
    if "agent" in view._keywords:
        view._control(ues if len(ues) else controller_of(policy.scenario))
        view._keywords["agent"] = view._agent_names[0]
    meter.load(*drops)
    return meter


def _start(view: Any, scored: Policy, others: Team | None, unused: list[Any], drops: Any) -> tuple[Any, int]:
    """Install a meter for the UEs of `scored`. Return an identifier for the env, and its batch size.

    The first view takes `others` from `unused`, and each further one gets a copy with a memory of its own.
    """
    meter = install_meter(view, scored, scored.ues, drops)
    offered = scored.rules.actions_in(meter.network)
    if others is not None:
        mates = unused.pop() if unused else others.clone()
        meter.complete = lambda game, joint: game.nearest(
            np.where(mates.mask, mates.decide(game), joint), offered
        )
    elif len(offered.discrete_levels) and not np.array_equal(
        offered.discrete_levels, meter.actions.discrete_levels
    ):
        meter.complete = lambda game, joint: game.nearest(joint, offered)
    return (os.getpid(), id(view)), meter.count


def _collect(view: Any) -> tuple[list[Finished], int]:
    return view._game.collect(), 0 if view._game.now is None else int(view._game.steps.max())


class Replay(Policy):
    """A policy that repeats recorded joint actions `moves`, shape (drops, steps, K, L).

    Attributes:
        paid: `Finished.paid` for each drop.
        decisions_s: the loop's time for a move.
    """

    def __init__(self, scored: Policy, moves: np.ndarray, paid: np.ndarray, times_s: list[float]) -> None:
        super().__init__(scored.scenario)
        self.paid = paid
        self.moves = moves
        self.decisions_s = times_s
        # A user's reward function may have a memory, so it meets the episodes one by one.
        self.max_batch = 1 if callable(scored.rules.reward) else self.max_batch

    def joint_action(self, game: Game, mask: np.ndarray | None = None) -> np.ndarray:
        return self.moves[game.state.episodes.drawn, game.steps]


def check_recording_fits(policy: Policy, drops: Drops) -> None:
    moves = drops.count * policy.rules.episode_length * actions_of(policy.scenario).idle.size
    check_memory("The moves", 4 * moves, "Score fewer episodes.")


def record(
    env: LayeredEnv,
    loop: Callable[[int | None], Any],
    players: tuple[Policy, Team | None],
    drops: Drops,
    on_steps: Callable[[int], None] = lambda steps: None,
) -> Replay:
    """Call `loop(seed)`, then `loop(None)`, until it has played all `drops`. Leave `env` as it was.

    Args:
        players: a policy with the cell, rules and UEs of the loop, and any policy for all other UEs.
        on_steps: is told of the steps that each call has finished.

    The envs of a vector share the drops out. A loop with a `batch` is a plain one, for which the first env
    counts: the others take part only if they first make the same moves as it does.
    """
    others = players[1]
    # A worker is sent this policy, so it keeps no more of the user's gains than the fact that there are some.
    gains = None if drops.recording is None else drops.recording[:1]
    scored = Policy(dataclasses.replace(players[0].scenario, gains=gains))
    scored.ues = players[0].ues
    length = scored.rules.episode_length
    shape = actions_of(scored.scenario).joint_shape
    check_recording_fits(scored, drops)
    moves = np.empty((drops.count, length, *shape), np.float32)
    times_s = []
    paid = np.empty((drops.count, 3, scored.config.num_ues))
    with env.borrowed():
        sizes = dict(env.ask(_start, scored, others, [others], (drops.keys, drops.recording, drops.closed)))
        places = dict(zip(sizes, np.split(np.arange(sum(sizes.values())), len(sizes)), strict=True))

        def deal(first: int, width: int) -> int:
            numbers = {name: first + indices % width for name, indices in places.items()}
            env.ask(lambda view: view._game.deal(numbers[os.getpid(), id(view)], width))
            return width

        total = sum(sizes.values())
        first_env = next(iter(sizes.values()))
        on_trial = getattr(loop, "batch", 0) is None and len(sizes) > 1
        width = deal(0, first_env if on_trial else getattr(loop, "batch", None) or total)
        done = 0
        while done < drops.count:
            began_s = perf_counter()
            loop(None if done else int(drops.keys[0]) % 2**31)
            elapsed_s = perf_counter() - began_s
            finished, steps = zip(*env.ask(_collect), strict=True)
            by_view = zip(places.values(), finished, strict=True)
            episodes = [
                each._replace(place=indices[each.place]) for indices, found in by_view for each in found
            ]
            counted = [each for each in episodes if each.place < width]
            if not counted and 0 < max(steps) < length:
                raise EarlyEndError(max(steps), length)
            if not counted:
                raise InputError(
                    "The loop finished no episode on the scoring drops; in each call, reset and play the "
                    "very env that was given to own_loop, and in a vector all of its envs."
                )
            for each in counted:
                moves[each.number].flat = each.moves
                paid[each.number] = each.paid
            done += len(counted)
            times_s.append(elapsed_s / (len(counted) * length))
            on_steps(len(counted) * length)
            if on_trial:
                on_trial = False
                if all(np.allclose(moves[e.number].flat, e.moves.flat, 0, SAME_ACTION) for e in episodes):
                    width = deal(done, total)
    return Replay(scored, moves, paid, times_s)
