"""Sample gains for training, and compute a policy's powers on them as labels."""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from d2d_gym.catalog.registry import POLICIES
from d2d_gym.catalog.setup import ScoringSetup, label_of, scoring_setup
from d2d_gym.game.drops import Drops
from d2d_gym.game.dynamics import Dynamics
from d2d_gym.game.hooks import Draws
from d2d_gym.game.ids import DEFAULT
from d2d_gym.game.scenario import Scenario
from d2d_gym.radio import draws
from d2d_gym.radio.arrays import (
    as_numpy,
    check_shape,
    check_values,
    in_one_batch,
    real_array,
    with_channel_axis,
)
from d2d_gym.radio.channel import MAX_DROPS, draw_gains
from d2d_gym.radio.config import CellConfig
from d2d_gym.radio.gain_source import Form, Gains, flat_gains, takes_form
from d2d_gym.scoring.one_step import refuse_parts, scenario_of
from d2d_gym.support.errors import InputError, check_int, check_size
from d2d_gym.support.memory import within_memory

_CHUNK_GAINS = 2**21


def _setup_of(env: Any) -> ScoringSetup:
    """Return the setup in which one policy controls all UEs."""
    if isinstance(env, CellConfig):
        return ScoringSetup(DEFAULT, Scenario.of(env))
    return replace(scoring_setup(env, [], {}), learners=None, env=None)


@within_memory()
def sample_gains(env: Any = None, count: int | None = None, seed: int = 0) -> np.ndarray:
    """Sample the channel gains of random drops for training. None of these drops is a scoring drop.

    Drop i depends only on `seed` and i. It equals the first step of episode i after `env.reset(seed=seed)`.
    If the environment uses recorded gains, the drops are sampled from their training split.

    Args:
        env: an environment id, an environment or a `CellConfig`.
        count: the number of drops.
        seed: the random seed that selects the drops.

    Returns:
        Linear power gains of shape (count, K, L, L), indexed by channel, transmitter and receiver.
        L is N plus the number of base stations, or N if there are no cellular UEs.

    Example:
        >>> d2d_gym.sample_gains("D2DUnderlay-v0", 100, seed=0).shape
        (100, 3, 6, 6)
    """
    config = scenario_of(env).config
    count = check_int("count", count, 1, MAX_DROPS)
    check_size(f"The gains of {count:,} drops", (count, *config.gains_shape), "Draw fewer at a time.")
    keys = draws.stream_keys(seed, draws.TRAINING, 0, count)
    if (dataset := _setup_of(env).dataset) is None:
        return draw_gains(config, keys)
    if not len(dataset.held_out):
        raise InputError(
            "None of this environment's gains is held out, so all of them are scoring drops. "
            "Create the environment with held_out above 0."
        )
    return dataset.training[dataset.indices_for(keys), 0]


class _GivenWeights(Dynamics):
    def __init__(self, weights: np.ndarray) -> None:
        self._weights = weights

    def start(self, config: CellConfig, draws: Draws) -> np.ndarray:
        return self._weights[: draws.shape[0], :, None]

    def terms(self, state: np.ndarray, config: CellConfig) -> dict[str, np.ndarray]:
        return {"weight": state[..., 0]}


def _broadcast_inputs(
    config: CellConfig, gains: Gains, weights: ArrayLike | None, form: Form
) -> tuple[np.ndarray, np.ndarray | None, tuple[int, ...]]:
    """Return checked gains (B, K, L, L) and any weights (B, U), broadcast together, and their batch shape."""
    gains = as_numpy(gains)
    if isinstance(gains, np.ndarray) and form.get("axes") is None:
        gains = with_channel_axis(config, "gains", gains)
    flat, batch = flat_gains(config, gains, form)
    if weights is None:
        return flat, None, batch
    ue_weights = real_array("weights", as_numpy(weights), "fiub")
    check_shape(config, "weights", ue_weights.shape)
    shaped = flat.reshape(*batch, *config.gains_shape)
    (flat, ue_weights), batch = in_one_batch(gains=shaped, weights=check_values("weights", ue_weights))
    return flat, ue_weights, batch


@within_memory()
@takes_form
def solve(
    policy: Any, env: Any, gains: Gains, weights: ArrayLike | None = None, **form: Unpack[Form]
) -> np.ndarray:
    """Compute the transmit powers that a policy chooses for the given gains, as it would in `evaluate`.

    Args:
        policy: the name of a policy, or a training run. The policy must decide from one step's gains alone,
            as "wmmse", "nash", "optimum-score" and "max-power" do. A tuned rule uses its settings for `env`.
        env: an environment id, an environment or a `CellConfig`. It defines the scenario, the objective and
            any discrete action set.
        gains: linear power gains of shape (..., K, L, L). The policy has perfect CSI.
        weights: the weight of each UE in the score, shape (..., U). A UE with weight 0 does not transmit.
        axes, variable, unit: how the gains are stored; see `load_gains`.

    Returns:
        The powers in watts, shape (..., K, L).

    Example:
        >>> gains = d2d_gym.sample_gains("D2DUnderlay-v0", 100)
        >>> d2d_gym.solve("nash", "D2DUnderlay-v0", gains).shape
        (100, 3, 6)
    """
    allowed = "average", "objective", "link", "link_adaptation"
    refuse_parts(scenario_of(env), "A step's action", weights is not None, allowed)
    setup = _setup_of(env)
    flat, ue_weights, batch = _broadcast_inputs(setup.config, gains, weights, form)
    loaded_policy = setup.load(policy)
    if not loaded_policy.decides_from_gains:
        solvers = ", ".join(name for name, entry in POLICIES.items() if entry.knows == "oracle")
        raise InputError(
            f"{label_of(policy)} does not decide from one step's gains alone. Choose a policy that does, "
            f"such as {solvers}, or run this policy in the environment with make_policy."
        )
    loaded_policy.part_features = ()
    config = setup.config.replace(csi_delay_steps=0, csi_error_db=0)
    scenario = Scenario(config, setup.rules).without_training_settings()
    drops = Drops(len(flat), 0, draws.TRAINING, flat[:, None])
    powers_w = np.empty(flat.shape[:-1])
    first = 0
    while first < len(flat):
        last = min(first + max(1, _CHUNK_GAINS // flat[0].size), len(flat))
        dynamics = None if ue_weights is None else _GivenWeights(ue_weights[first:last])
        game = drops.start(scenario.with_rules(dynamics=dynamics), first, last)
        powers_w[first:last] = game.step(loaded_policy.joint_action(game), advance=False)["powers"]
        first = last
    return powers_w.reshape(*batch, *config.powers_shape)
