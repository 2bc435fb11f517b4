"""Each learner's hyperparameters, with their defaults and ranges.

A field that is None does not apply to a run, and is not stored with it.
"""

from dataclasses import dataclass, field
from typing import Any, ClassVar

MAX_STEPS = 10**12


def _within(default: Any, low: float, high: float) -> Any:
    return field(default=default, metadata={"range": (low, high)})


def _optional(**limits: Any) -> Any:
    """Return a field that any run may set, although its recipe may leave it out."""
    return field(default=None, metadata={"optional": True, **limits})


@dataclass(frozen=True)
class Hyperparameters:
    """The hyperparameters of every learner. Those from `constrained` on belong to constrained training."""

    is_model_based: ClassVar[bool] = False
    """Whether the learner follows a gradient through the physics, and so never sees a reward."""

    steps: int = _within(2_000_000, 1, MAX_STEPS)
    """UE steps in all."""
    parallel_ues: int = _within(1024, 1, 10**6)
    """UEs in each step of a batch: 1,024 are 128 drops of the default cell."""
    layers: int = _within(2, 1, 32)
    width: int = _within(64, 1, 4096)
    learning_rate: float = _within(2e-3, 1e-8, 1)
    """Its peak. It falls to 0 over the run."""
    constrained: bool | None = None
    qos_margin: float = _within(None, 0, 100)
    """The multiple of the minimum rate below which a UE is charged."""
    qos_steepness: float = _within(None, 1, 20)
    """Above 1, a rate far below the minimum earns little credit."""
    qos_room: float = _within(None, 0, 20)
    """How far inside the gate to aim, in standard errors of the difference between validation and a score."""
    first_multiplier: float = _within(None, 1e-2, 1e4)
    least_episodes: int = _within(None, 2, 10**5)
    """Episodes in each check of the gate. A small cell gets up to 400."""

    @property
    def learns_the_score(self) -> bool:
        """Whether the learner maximises the score itself, whatever each UE's own reward is."""
        return False


@dataclass(frozen=True)
class Sb3(Hyperparameters):
    """The hyperparameters that SB3's algorithms share."""

    gamma: float = _within(0.0, 0, 1)
    """0, as a UE's reward follows from the present move alone."""
    log_signal: bool = True
    """Learn from log(1 + EE) when the reward is each UE's own EE."""
    signal_scale: float = _optional(range=(1e-6, 1e6))
    """A factor on the rewards that it learns from, which keeps long returns within a critic's reach."""
    empty_queue_ends: bool | None = _optional()
    """Under traffic: whether a UE's return ends when its queue is empty, so that it needs no discount."""
    may_wait: bool | None = _optional()
    """For a shared policy with continuous actions: whether one more output can silence the UE for a step.
    A low power costs as much circuit power as a high one, so no small change leads to silence."""
    sees_lag: bool | None = _optional()
    """For a shared policy under average="episode": whether it is shown how far a UE is behind on its minimum
    rate, in place of its rate so far. A network can hardly compute that from the observation by itself."""
    batch_size: int = _within(512, 2, 10**6)


@dataclass(frozen=True)
class Ppo(Sb3):
    """PPO, in which each rollout is one episode."""

    epochs: int = _within(4, 1, 1000)
    gae_lambda: float = _optional(range=(0, 1))
    """0.95 unless it is given. A lower one trusts the critic more, and so has less noise."""
    log_std_init: float = _within(-1.2, -10, 2)
    log_std_final: float = _within(-3.0, -10, 2)
    """A ceiling on the learned log std falls linearly to this."""
    entropy: float = _within(None, 0, 10)
    """For discrete actions: the weight of the entropy bonus, which falls linearly to 0."""
    stochastic: bool | None = None
    """For a shared policy with discrete actions: whether the agent draws them, or takes the likeliest."""


@dataclass(frozen=True)
class OffPolicy(Sb3):
    """The hyperparameters that SAC, TD3 and DQN share."""

    gradient_steps: int = _within(2, 1, 1000)
    """For each step of the batch."""
    buffer_size: int = _within(50_000, 1, 10**7)
    random_steps: int = _within(10_000, 0, 10**9)


@dataclass(frozen=True)
class Sac(OffPolicy):
    """Soft actor-critic."""

    target_entropy: float = _within(-1.0, -100, 100)
    """For each entry of the action."""


@dataclass(frozen=True)
class Td3(OffPolicy):
    """TD3, with an actor that starts late and learns slowly."""

    noise_init: float = _within(0.25, 0, 2)
    """The exploration noise, which falls linearly to `noise_final`."""
    noise_final: float = _within(0.07, 0, 2)
    actor_wait: float = _within(0.05, 0, 1)
    """The share of the run in which only the critics learn."""
    actor_pace: float = _within(0.1, 0, 10)
    """The actor's learning rate, relative to the critics'."""


@dataclass(frozen=True)
class Dqn(OffPolicy):
    """Deep Q-learning. Rewards are divided by their standard deviation under random actions."""

    epsilon_init: float = _within(0.5, 0, 1)
    """Each UE's chance to explore. It falls linearly to `epsilon_final` in the first half of the run."""
    epsilon_final: float = _within(0.01, 0, 1)
    n_steps: int = _within(1, 1, 100)
    """The steps of reward in each target."""
    target_every: int = _within(100, 1, 10**6)
    """The steps of the batch between two copies of the network to its target."""


@dataclass(frozen=True)
class Gnn(Hyperparameters):
    """The graph network, trained by gradients through the physics."""

    is_model_based = True

    other_sizes_share: float = _within(0.25, 0, 1)
    """The share of updates on cells with other sizes, limits, QoS or distances; see other_cells.py."""
    passes: int = _within(1, 1, 20)
    """How often the layers are applied, each time to their own last result."""
    blur_final: float = _within(0.03, 1e-4, 10)
    """The score jumps where QoS is met. That edge is blurred over this many nats of rate at the end of the
    run, and over ten times as many at its start."""

    @property
    def learns_the_score(self) -> bool:
        return not self.constrained


@dataclass(frozen=True)
class ChannelNetwork(Hyperparameters):
    """The hyperparameters that the learners of the channel network share."""

    memory: bool = False
    """Whether a UE also reads running means of its gains and interference."""
    in_watts: bool = False
    """Whether the network reads and gives powers in watts. Else they are shares of each UE's limit."""
    first_action: float = _within(0.2, -1, 1)
    """The power that a new network sends, as an action."""
    other_cells_share: float = _within(0.0, 0, 1)
    """The chance that a batch has other limits, QoS targets, distances or sizes; see other_cells.py."""


@dataclass(frozen=True)
class Rloo(ChannelNetwork):
    """REINFORCE with a leave-one-out baseline. Every try counts in `steps`."""

    pairs_of_tries: int = _within(3, 1, 100)
    """Mirrored pairs of actions that are tried from each state."""
    adam_beta2: float = _within(0.999, 0, 0.99999)
    max_grad_norm: float = _within(1e3, 1e-3, 1e6)
    """High, as a missed QoS is rare and costly, and clipping would hide its price."""
    gamma: float = _within(0.0, 0, 1)
    """Above 0, a critic values the next state."""
    log_std_init: float = _within(-3.0, -10, 2)
    log_std_final: float = _within(-7.5, -10, 2)
    """Exploration blurs the edge of QoS, so it must end far below the margin."""
    entropy: float = _within(0.0, 0, 10)
    """The weight of the entropy of any discrete choice, which falls linearly to 0."""


@dataclass(frozen=True)
class Bptt(ChannelNetwork):
    """Backpropagation through time, and through the physics."""

    is_model_based = learns_the_score = True

    in_watts: bool = True
    horizon: int = _within(5, 1, 1000)
    """The steps in one update, beyond which no gradient reaches."""
    episode_steps: int = _within(20, 1, 10**6)
    """A longer episode is cut to this many steps."""
    blur_init: float = _within(0.1, 1e-4, 10)
    """The score jumps where QoS is met. That edge is blurred over so many nats of rate, and in the end over
    `blur_final`."""
    blur_final: float = _within(0.02, 1e-4, 10)
    max_grad_norm: float = _within(0.15, 1e-3, 1e6)


@dataclass(frozen=True)
class Es(ChannelNetwork):
    """Evolution strategies. Only the network's linear part learns, so `layers` and `width` change nothing."""

    learns_the_score = True

    in_watts: bool = True
    noise: float = _within(0.15, 1e-4, 100)
    """The standard deviation of the shift of each weight."""
    weight_decay: float = _within(0.1, 0, 10)
    """It keeps the weights within reach of the noise, so that a UE still tries to wait."""


ALGORITHMS: dict[str, type[Hyperparameters]] = {
    "ppo": Ppo,
    "sac": Sac,
    "td3": Td3,
    "dqn": Dqn,
    "gnn": Gnn,
    "rloo": Rloo,
    "bptt": Bptt,
    "es": Es,
}


def values_of(recipe: Hyperparameters) -> dict[str, Any]:
    """Return the hyperparameters that apply to a run, as it stores them."""
    return {name: value for name, value in vars(recipe).items() if value is not None}
