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
# The key of the Nash reference. The null character prevents a collision with a user's policy name.
_REFERENCE = "\0nash"
_HUGE_GAIN_COUNT = 10**6
_LONG_EPISODE = 10**5
_HUGE_JOB = 10**10


def held_out(setup: ScoringSetup, episodes: int | None) -> Recording | None:
    """Return the scoring drops of an environment that uses a dataset of gains, or None if it has none."""
    if (dataset := setup.dataset) is None:
        return None
    gains = dataset.validation
    whole = dataset.recording
    if gains.shape[2:] != setup.config.gains_shape or gains.shape[1] not in (1, setup.rules.episode_length):
        raise InputError(
            "The shape of the environment's gains does not match these settings. "
            "Remove the settings, or pass gains that match them."
        )
    count = len(gains) if episodes is None else check_int("episodes", episodes, 1, len(gains))
    name = f"{whole.name} (held out)" if len(dataset.held_out) else whole.name
    return replace(whole, episodes=gains[:count], name=name)


def _cost_in_words(setup: ScoringSetup, episodes: int) -> str:
    """Return a warning for a job that takes minutes even with the cheapest policy, or else ""."""
    gains = math.prod(setup.config.gains_shape)
    length = setup.rules.episode_length
    if gains < _HUGE_GAIN_COUNT and length < _LONG_EPISODE and episodes * length * gains < _HUGE_JOB:
        return ""
    return (
        f"This is a large job: {episodes * length:,} steps of {gains:,} gains each, including the nash "
        "reference. It may take minutes or hours; Ctrl-C stops it."
    )


def _check_job_fits(policies: Sequence[Policy], drops: Drops) -> None:
    """Check, before any policy runs, that the results and any recorded actions will fit in memory."""
    values = len(policies) * drops.count * policies[0].config.num_ues * len(UeResults.__dataclass_fields__)
    check_memory("The per-UE results", 8 * values, "Score fewer episodes, or fewer policies at a time.")
    for policy in policies:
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
    single_seed = {name: seeds[0] for name, seeds in policies.items() if len(seeds) == 1}
    is_nash = (
        name for name, policy in single_seed.items() if type(policy) is Nash and policy.chooser is None
    )
    reference = next(is_nash, _REFERENCE)
    all_policies = {reference: [nash], **policies}
    leaves = [leaf for policy in chain(*policies.values()) for leaf, _ in policy.leaves()]
    if learned := [leaf for leaf in leaves if leaf.fingerprints is not None]:
        drops, recording = without_training_drops(learned, config, drops, recording)
    _check_job_fits([*chain(*all_policies.values())], drops)
    if recording is not None:
        dependence = dependence_note(recording)
        for policy in chain(*policies.values()):
            policy.add_note(dependence)
    # The labels name each seed in a trace and on the progress bar.
    labels = {
        name: [f"{name}[{seed}]" for seed in range(len(seeds))] if seeds[1:] else [name]
        for name, seeds in all_policies.items()
    }
    gain_sums: list[np.ndarray] = []
    total_episodes = drops.count * sum(map(len, all_policies.values()))
    with ExitStack() as stack:
        tracer = bar = None
        if trace is not None:
            tracer = stack.enter_context(
                tracing(trace, [*chain(*map(labels.__getitem__, policies))], drops.count)
            )
        if progress:
            bar = stack.enter_context(
                progress_bar("scoring", total_episodes * setup.rules.episode_length, True)
            )
            bar.say(_cost_in_words(setup, total_episodes))

        def run_seed(label: str, policy: Policy) -> Results:
            callbacks: list[BatchCallback] = (
                [partial(tracer.add, label)] if tracer and label != _REFERENCE else []
            )
            callbacks += [partial(measure_with, metrics, config)] if metrics else []
            on_steps = partial(bar.advance, status=label.lstrip("\0")) if bar else None
            results = run_policy(policy, scenario, drops, callbacks, on_steps)
            if scenario.users_code:
                gain_sums.append(np.concatenate(results.gain_sums))
                check_same_gains(gain_sums[0], gain_sums[-1], scenario)
            return results

        by_seed = {name: [*map(run_seed, labels[name], seeds)] for name, seeds in all_policies.items()}
    for each in chain(*by_seed.values()):
        each.compare_with(by_seed[reference][0])
    means = {name: mean_of_seeds(seeds) if seeds[1:] else seeds[0] for name, seeds in by_seed.items()}
    entries = {}
    for name, seeds in all_policies.items():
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
    """Score policies on the same drops, and compare them with the Nash equilibrium of selfish UEs.

    The score is the sum over UEs of each UE's mean utility over all steps. In a step where a UE misses its
    QoS requirement, its utility is replaced by the penalty `-miss_price * (1 + shortfall)`. The setting
    `objective` selects the utility.

    Args:
        policies: one policy, a list of policies, or a dict that maps names to policies. A policy can be:

            - the name of a baseline or of a trained agent;
            - a run directory, an SB3 model, or an SB3 zip file;
            - a function that maps a joint observation to a joint action;
            - the result of `from_gains`, `per_ue`, `per_agent`, `through`, `own_loop` or `with_controls`;
            - a string of the form `module:attribute`.

            In a dict, a list under one name holds the training seeds of one policy. Its confidence intervals
            then cover both seeds and drops. The seeds may also be result files for the same drops.
        env: an environment id, or an environment whose scenario and opponents are used. If a model's spaces
            match the environment's wrappers, the model runs through those wrappers. The default is the
            environment passed to `through`, or else "D2DUnderlay-v0".
        episodes: the number of episodes. The default is 1,000, or all episodes in `gains`.
        seed: selects the scoring drops. They come from a random stream that no environment uses.
        gains: an array or file of channel gains to use instead of simulated ones. Each drop is one episode,
            or the shape is (episodes, steps, K, L, L). The gains determine N and K, unless these are set
            elsewhere. If `gains` is omitted and `env` has a dataset of gains, its held-out drops are used.
            Drops on which any of the policies was trained are excluded for all policies.
        axes, variable, unit: how the gains are stored; see `load_gains`.
        replay: whether to read the first axis of `gains` as consecutive steps.
        trace: an `.npz` file in which to save all gains and powers.
        progress: whether to show a progress bar.
        rank_by: the metric by which the policies are ranked. With "sum_ee", qualified policies come first.
        metrics: custom metrics, as a dict that maps names to functions. Each function takes one episode's
            `measure` result, whose arrays have a leading step axis, and returns a number. Higher values are
            better, unless the function is marked with `less_is_better`.
        methods: a dict that maps your policies' names to "designed", "model-free" or "model-based".
        train_steps: a dict that maps your policies' names to their training length in UE steps. Run
            directories and SB3 models already record this number.
        settings: `config`, `agent`, `opponents`, `objective`, and any other keyword of `gym.make`.

    Returns:
        A `Report`. Print it, or read `report.policies[name]` for a policy's scores.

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
        gain_options = {
            "gains": gains,
            "axes": axes,
            "variable": variable,
            "unit": unit,
            "replay": replay or None,
        }
        source = (
            source_in(gain_options) if any(value is not None for value in gain_options.values()) else None
        )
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
