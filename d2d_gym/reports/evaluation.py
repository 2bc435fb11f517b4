"""`evaluate`: score policies against the equilibrium on common drops."""

import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from d2d_gym.baselines.oracles import Nash
from d2d_gym.catalog.setup import ScoringSetup, is_result_file, named, scoring_setup, seeds_of
from d2d_gym.game.drops import Drops
from d2d_gym.game.recordings import Recording, record, source_in
from d2d_gym.policies.metering import check_recording_fits
from d2d_gym.policies.origin import DESIGNED, Origin
from d2d_gym.policies.policy import Policy
from d2d_gym.radio import draws
from d2d_gym.radio.gain_source import Gains
from d2d_gym.reports.describing import describe_setup, describe_source, state_origins
from d2d_gym.reports.merging import Entry, ReportData
from d2d_gym.reports.pairing import machine
from d2d_gym.reports.pooling import entry_of_files
from d2d_gym.reports.report import Report
from d2d_gym.reports.rows import RESERVED, summarise
from d2d_gym.scoring.checks import check_hooks, check_same_gains
from d2d_gym.scoring.coverage import dependence_note
from d2d_gym.scoring.keys import KEYS
from d2d_gym.scoring.per_ue import UeResults
from d2d_gym.scoring.rollout import DEFAULT_EPISODES, BatchCallback, Results, run_policy
from d2d_gym.scoring.seeds import as_one, mean_of_seeds
from d2d_gym.scoring.trace import tracing
from d2d_gym.scoring.unseen import without_training_drops
from d2d_gym.scoring.user_metrics import Functions, check_metrics, measure_with
from d2d_gym.support.errors import InputError, check_choice, check_int
from d2d_gym.support.files import PathLike, check_output
from d2d_gym.support.inputs import guarding, note_input
from d2d_gym.support.memory import check_memory, within_memory
from d2d_gym.support.progress import progress_bar

MAX_EPISODES = 10**6
# The key of the reference in a rollout. No typed name can collide with it.
_REFERENCE = "\0nash"
_HUGE_CELL = 10**6
_LONG_EPISODE = 10**5
_HUGE_JOB = 10**10


def held_out(setup: ScoringSetup, episodes: int | None) -> Recording | None:
    """Return the drops that an env with gains of its own is scored on."""
    if (dataset := setup.dataset) is None:
        return None
    gains = dataset.validation
    whole = dataset.recording
    if gains.shape[2:] != setup.config.gains_shape or gains.shape[1] not in (1, setup.rules.episode_length):
        raise InputError("The env's gains do not fit these settings; leave them out, or pass other gains.")
    count = len(gains) if episodes is None else check_int("episodes", episodes, 1, len(gains))
    name = f"{whole.name} (held out)" if len(dataset.held_out) else whole.name
    return replace(whole, episodes=gains[:count], name=name)


def _cost_in_words(setup: ScoringSetup, episodes: int) -> str:
    """Return a warning for a job that takes minutes even with the cheapest policy, or else ""."""
    gains = math.prod(setup.config.gains_shape)
    length = setup.rules.episode_length
    if gains < _HUGE_CELL and length < _LONG_EPISODE and episodes * length * gains < _HUGE_JOB:
        return ""
    return (
        f"This is a large job: {episodes * length:,} steps of {gains:,} gains each, counting those of nash. "
        "It may take minutes or hours; Ctrl-C stops it."
    )


def _check_job_fits(players: Sequence[Policy], drops: Drops) -> None:
    """Refuse, before any policy plays, a job whose results or recorded moves cannot fit in memory."""
    values = len(players) * drops.count * players[0].config.num_ues * len(UeResults.__dataclass_fields__)
    check_memory(
        "The results of single UEs", 8 * values, "Score fewer episodes, or fewer policies at a time."
    )
    for policy in players:
        if policy.runs_loop:
            check_recording_fits(policy, drops)


def score(
    policies: Mapping[str, Sequence[Policy]],
    given: Mapping[str, Sequence[Any]],
    setup: ScoringSetup,
    drops: Drops,
    recording: Recording | None = None,
    trace: PathLike | None = None,
    progress: bool = False,
    rank_by: str = "score",
    metrics: Functions | None = None,
) -> ReportData:
    """Run each policy's loaded seeds on the drops. The Nash reference runs too, unless it is among them.

    `given` holds the source from which each seed was loaded.
    """
    scenario = setup.scenario
    config = setup.config
    if scenario.users_code:
        check_hooks(scenario)
    nash = Nash(scenario)
    nash.origin = Origin(DESIGNED)
    alone = {name: seeds[0] for name, seeds in policies.items() if len(seeds) == 1}
    is_nash = (name for name, policy in alone.items() if type(policy) is Nash and policy.chooser is None)
    reference = next(is_nash, _REFERENCE)
    players = {reference: [nash], **policies}
    leaves = [leaf for policy in chain(*policies.values()) for leaf, _ in policy.leaves()]
    if learned := [leaf for leaf in leaves if leaf.fingerprints is not None]:
        drops, recording = without_training_drops(learned, config, drops, recording)
    _check_job_fits([*chain(*players.values())], drops)
    if recording is not None:
        dependence = dependence_note(recording)
        for policy in chain(*policies.values()):
            policy.add_note(dependence)
    # The labels name each seed in a trace and on the progress bar.
    labels = {
        name: [f"{name}[{seed}]" for seed in range(len(seeds))] if seeds[1:] else [name]
        for name, seeds in players.items()
    }
    gains_met: list[np.ndarray] = []
    episodes_in_all = drops.count * sum(map(len, players.values()))
    with ExitStack() as stack:
        sink = bar = None
        if trace is not None:
            sink = stack.enter_context(
                tracing(trace, [*chain(*map(labels.__getitem__, policies))], drops.count)
            )
        if progress:
            bar = stack.enter_context(
                progress_bar("scoring", episodes_in_all * setup.rules.episode_length, True)
            )
            bar.say(_cost_in_words(setup, episodes_in_all))

        def play_one(label: str, policy: Policy) -> Results:
            watchers: list[BatchCallback] = [partial(sink.add, label)] if sink and label != _REFERENCE else []
            watchers += [partial(measure_with, metrics, config)] if metrics else []
            on_steps = partial(bar.advance, status=label.lstrip("\0")) if bar else None
            results = run_policy(policy, scenario, drops, watchers, on_steps)
            if scenario.users_code:
                gains_met.append(np.concatenate(results.gains_met))
                check_same_gains(gains_met[0], gains_met[-1], scenario)
            return results

        by_seed = {name: [*map(play_one, labels[name], seeds)] for name, seeds in players.items()}
    for each in chain(*by_seed.values()):
        each.compare_with(by_seed[reference][0])
    means = {name: mean_of_seeds(seeds) if seeds[1:] else seeds[0] for name, seeds in by_seed.items()}
    entries = {}
    for name, seeds in players.items():
        row = summarise(setup, as_one(seeds) if seeds[1:] else seeds[0], means[name], means[reference])
        entries[name] = Entry(row, means[name], describe_source(given.get(name, ["nash"]), seeds))
    described = describe_setup(
        setup, drops, recording, rank_by, metrics or {}, next(chain(*policies.values()), nash)
    )
    return ReportData(described, {name: entries[name] for name in policies}, entries[reference], machine())


def evaluate(
    policies: Any,
    env: Any = None,
    *,
    episodes: int | None = None,
    seed: int = 0,
    gains: Gains | None = None,
    axes: str | Sequence[str] | None = None,
    variable: str | None = None,
    unit: str | None = None,
    replay: bool = False,
    trace: PathLike | None = None,
    progress: bool = False,
    rank_by: str = "score",
    metrics: Functions | None = None,
    methods: Mapping[str, str] | None = None,
    train_steps: Mapping[str, int] | None = None,
    **settings: Any,
) -> Report:
    """Score policies on the same drops, beside the equilibrium of selfish UEs.

    The score is the sum over UEs of the mean over all steps of the UE's utility, or of
    `-miss_price * (1 + shortfall)` where its QoS is missed. The setting `objective` picks the utility.

    Args:
        policies: one policy, a list, or a dict by name. A policy is a baseline's or trained agent's name, a
            run directory, an SB3 model or its zip, a function from a joint observation to a joint action,
            a result of `from_gains`, `per_ue`, `per_agent`, `through`, `own_loop` or `with_controls`, or
            `module:attribute`.
            A list under one name holds that policy's seeds: its row's intervals cover seeds and drops.
            The seeds may also be result files of the same drops.
        env: an id, or an environment whose cell, rules and opponents are used. A model with the spaces of its
            wrappers plays through them. By default the env of `through`, or else "D2DUnderlay-v0".
        episodes: 1,000 by default, or all of `gains`.
        seed: picks the drops, from a stream that no environment draws from.
        gains: an array or file to play on: one episode per drop, or (episodes, steps, K, L, L). They set N
            and K where nothing else does. Without them, an env with gains gives its held-out drops.
            Drops that one of the policies was trained on are left out for all.
        axes, variable, unit: how the gains are stored; see `load_gains`.
        replay: read the first axis of `gains` as consecutive steps.
        trace: an `.npz` file for all gains and powers.
        progress: show a progress bar.
        rank_by: the key that orders the report. With "sum_ee", qualified policies come first.
        metrics: your own, as functions by name. Each gets one episode's `measure` result, whose arrays have
            a leading axis of steps, and returns a number. More is better, unless it is marked
            `less_is_better`.
        methods: "designed", "model-free" or "model-based", by the names of your own policies.
        train_steps: the UE steps of their training, by name. Runs and SB3 models know their own.
        settings: `config`, `agent`, `opponents`, `objective`, and any other keyword of `gym.make`.

    Returns:
        A report. Print it, or read `report.policies[name]` for a policy's scores.

    Example:
        >>> report = d2d_gym.evaluate(["dinkelbach", "random"], episodes=20)
        >>> list(report.policies)
        ['dinkelbach', 'random']
    """
    sources = {name: seeds_of(name, source) for name, source in named(policies).items()}
    if not sources:
        raise InputError("There is no policy to score; name at least one, such as 'dinkelbach'.")
    files = {name: sources.pop(name) for name in list(sources) if any(map(is_result_file, sources[name]))}
    metrics = {} if metrics is None else check_metrics(metrics, RESERVED)
    if not (isinstance(rank_by, str) and rank_by in metrics):
        rank_by = check_choice("rank_by", rank_by, [*sorted(KEYS), *metrics])
    count = None if episodes is None else check_int("episodes", episodes, 1, MAX_EPISODES)
    with guarding([trace]) as inputs, within_memory():
        form = {"gains": gains, "axes": axes, "variable": variable, "unit": unit, "replay": replay or None}
        source = source_in(form) if any(value is not None for value in form.values()) else None
        setup = scoring_setup(env, [*chain(*sources.values())], settings, source)
        if source is None:
            recording = held_out(setup, count)
        else:
            recording = record(source, setup.config, setup.rules.episode_length, replay, count)
            scored = replace(setup.scenario, gains=recording.episodes, gains_are_scored=True)
            setup = replace(setup, scenario=scored)
        stored = None if recording is None else recording.episodes
        count = count or (DEFAULT_EPISODES if stored is None else len(stored))
        count = check_int("episodes", count, 1, MAX_EPISODES)
        drops = Drops(count, draws.check_seed(seed), draws.SCORING, stored)
        loaded = {name: [*map(setup.load, seeds)] for name, seeds in sources.items()}
        state_origins(loaded, methods, train_steps)
        if setup.dataset is not None and setup.dataset.keywords["gains"]:
            note_input(setup.dataset.keywords["gains"])
        if trace is not None:
            check_output(trace)
        data = score(loaded, sources, setup, drops, recording, trace, progress, rank_by, metrics)
        for name, paths in files.items():
            data.entries[name] = entry_of_files(name, paths, data)
        return Report._of(data, frozenset(inputs))
