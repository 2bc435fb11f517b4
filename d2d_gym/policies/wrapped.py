"""A policy that plays in its user's own loop, over a private copy of their wrapped environment.

The views of that copy hold shadows of the game that is being scored. When the wrappers step a view, its
shadow pauses them and hands the move over. It goes on with the move that the real game then played, which in
a team also holds the other members' share. So wrappers may even step several times for one action.
"""

import dataclasses
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
from gymnasium.spaces import Box

from d2d_gym.game.game import Game
from d2d_gym.game.move import Info
from d2d_gym.game.settings import GameSettings
from d2d_gym.policies.actor import Actor, Tally
from d2d_gym.policies.loops import NAMED, ROWS, loop_over
from d2d_gym.policies.policy import Policy
from d2d_gym.policies.stack import Copy, Stack
from d2d_gym.policies.team import Team
from d2d_gym.radio.config import CellConfig, size_in_words
from d2d_gym.support.errors import InputError
from d2d_gym.support.relay import Relay

# The rules that the scoring run sets. The others shape what the policy meets, so they stay the env's.
_SCORED_RULES = ("episode_length", "traffic", "interference_feature")
_MAX_IDLE_STEPS = 100_000


def _ends_early(steps: int, length: int) -> InputError:
    return InputError(
        f"A wrapper ends the episode after {steps} of {length} steps; score with episode_length={steps}, or "
        "leave that wrapper out."
    )


class _Shadow(Game):
    """Plays the drops of some cells of another game. Cells beyond those repeat them."""

    relay: Relay | None = None

    def follow(self, game: Game, cells: slice) -> None:
        episodes, self.now = game.state.episodes, None
        self._closed = episodes.closed
        chosen = np.resize(np.arange(game.count)[cells], self.count)
        self._drops = (
            episodes.keys[chosen],
            None if episodes.recording is None else episodes.recording[chosen],
        )

    def reset(self, seeds: Any = None, recording: Any = None, mask: Any = None) -> None:
        if self.relay and self.now and self.now.clock:
            raise _ends_early(self.now.clock, self.rules.episode_length)
        self.start(*self._drops, self._closed)

    def step(self, joint: np.ndarray, advance: bool = True) -> Info:
        if self.relay and advance:
            joint = np.array(joint).reshape(self.count, *self.config.powers_shape)
            played = self.relay.pause(joint.copy())
            joint[: len(played)] = played
        return super().step(joint, advance)


class _Run:
    """One copy of the environment. `ue` moves a solo view to that UE's seat."""

    def __init__(self, policy: "WrappedPolicy", actor: Actor, ue: int | None) -> None:
        self._actor, self._loop, self._relay = actor, loop_over(policy.stack), Relay()
        self._choose = partial(self._loop.choose, actor, policy.form)
        self._tally, self._space = policy.tally, policy.stack.space("action")
        self._shadows: list[_Shadow] = []

        def changes(view: Any) -> dict[str, Any]:
            scored = {name: getattr(policy.rules, name) for name in _SCORED_RULES}
            rules = dataclasses.replace(view._game.rules, **scored)
            self._shadows.append(_Shadow(policy.config, rules, view._game.count))
            learners = {} if ue is None else {"_ues": np.array([ue]), "agent": policy.config.ue_names[ue]}
            # The real opponents move in the real game, so the copy's are silent.
            opponents = view._opponents and Team(policy.config, rules, {})
            return {"_game": self._shadows[-1], "_opponents": opponents, **learners}

        self._copy = Copy(policy.stack, changes)
        weakref.finalize(self, self._relay.abandon).atexit = False

    def move(self, game: Game, cells: slice) -> np.ndarray:
        """The joint actions that reach the view next, for those cells."""
        relay, loop, lead, step = self._relay, self._loop, self._shadows[0], int(game.steps[0])
        with self._copy.active():
            if step == 0:
                relay.abandon()
                for shadow in self._shadows:
                    shadow.follow(game, cells)
                lead.relay = relay
                self._actor.begin()
                joint = relay.start(partial(loop.reset, int(game.state.episodes.keys[cells][0]) % 2**31))
            else:
                joint = relay.resume(game.state.joint.reshape(game.state.powers_w.shape)[cells])
            for _ in range(_MAX_IDLE_STEPS):
                if joint is not None:
                    break
                if loop.done:
                    raise _ends_early(step, game.rules.episode_length)
                action = self._choose()
                if isinstance(self._space, Box):
                    self._tally.add(action, self._space.low, self._space.high)
                joint = relay.start(partial(loop.step, action))
            else:
                raise InputError("The wrappers never step the env inside them; check their step methods.")
            if step == game.rules.episode_length - 1:  # no one will ask again, so let the wrappers finish
                lead.relay = None
                relay.resume(joint)
        return joint[: len(range(game.count)[cells])]


class WrappedPolicy(Policy):
    """`actor` plays the UEs `ues`, or all, in the env of `stack`. It is called in the `form` given."""

    def __init__(
        self,
        config: CellConfig,
        rules: GameSettings,
        stack: Stack,
        actor: Actor,
        form: str,
        ues: np.ndarray | None,
    ) -> None:
        super().__init__(config, rules)
        self.stack, self.form, self.actor, self.tally = stack, form, actor, Tally()
        view, wanted = stack.view, self.actions.everyone if ues is None else ues
        if not fits_cell(stack, config):
            raise InputError(
                f"The policy's env has {size_in_words(view.config)}, and the scored cell has "
                f"{size_in_words(config)}; wrappers have a fixed size, so give the env the scored settings."
            )
        if form in (ROWS, NAMED) and not view._per_ue:
            raise InputError(
                "per_ue and per_agent functions decide for single UEs, but this env has the joint view; pass "
                "the function itself, or wrap parallel_env."
            )
        solo = "agent" in vars(view)
        self._seats: list[Any] = wanted.tolist() if solo else [None]
        if not solo and not np.isin(wanted, view._ues).all():
            raise InputError("The policy's env has opponents; give those UEs to per_agent or opponents= too.")
        if stack.in_turn and len(wanted) < config.num_ues:
            raise InputError(
                "UEs that move in turn cannot share a cell with other policies; use parallel_env."
            )
        self.knows = view._game.observation.knows if view._per_ue else "global"
        self.max_batch = 1 if form == NAMED else view._game.count
        self._runs: dict[tuple[int, int | None], _Run] = {}
        self._last: tuple[Any, int, np.ndarray] | None = None
        if stack.in_turn:
            self.add_note("its UEs move in turn")
        self.add_note(stack.note)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_runs": {}, "_last": None}

    def another(self) -> Self:
        other = super().another()  # by way of `__getstate__`, so it has no runs yet
        other.actor = self.actor.another()
        return other

    def decide(self, game: Game) -> np.ndarray:
        episodes, clock = game.state.episodes, game.state.clock
        behind = clock - self._last[1] if self._last and self._last[0] is episodes else None
        if self._last and behind == 0:
            return self._last[2].copy()
        if game.steps.any() and behind != 1:
            raise InputError(
                "A policy behind wrappers must play every step from the start of an episode, in all cells at "
                "once; reset the env."
            )
        self._last, joint = None, np.empty(game.state.powers_w.shape, np.float32)
        for first in range(0, game.count, self.max_batch):
            cells = slice(first, first + self.max_batch)
            for ue in self._seats:
                if (first, ue) not in self._runs:
                    self._runs[first, ue] = _Run(self, self.actor.another() if self._runs else self.actor, ue)
                own = True if ue is None or ue == self._seats[0] else self.network.links["owner"] == ue
                np.copyto(joint[cells], self._runs[first, ue].move(game, cells), where=own)
        self._last = episodes, clock, joint.copy()
        return joint

    def review(self) -> None:
        self.add_note(self.tally.note)


def fits_cell(stack: Stack, config: CellConfig) -> bool:
    return size_in_words(stack.view.config) == size_in_words(config)


def action_reaching(stack: Stack, action: Any) -> np.ndarray | None:
    """What the first view is given when `action` starts an episode of a copy; None if nothing is."""
    loop, seen = loop_over(stack), []

    class ReachedError(Exception):
        pass

    def catch(given: Any) -> None:
        seen.append(np.array(list(given.values()) if isinstance(given, dict) else given))
        raise ReachedError

    def changes(view: Any) -> dict[str, Callable[[Any], None] | Game]:
        return {
            "_game": Game(view.config, view._game.rules, view._game.count, view._game.dataset),
            "step": catch,
            "step_async": catch,
        }

    with Copy(stack, changes).active():
        try:
            loop.reset(0)
            for _ in range(stack.view.config.num_ues):  # a parallel env waits for every agent's turn
                loop.step(loop.for_all(action))
        except ReachedError:
            return seen[0]
    return None
