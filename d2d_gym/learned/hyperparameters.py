"""The hyperparameters of each algorithm, with their defaults and valid ranges.

A field whose value is None does not apply to the run, and is not stored.
"""

from dataclasses import dataclass, field
from typing import Any, ClassVar

MAX_STEPS = 10**12


def _within(default: Any, low: float, high: float) -> Any:
    return field(default=default, metadata={"range": (low, high)})


def _optional(**limits: Any) -> Any:
    """Return a field that is unset by default, but that the user may set in any run."""
    return field(default=None, metadata={"optional": True, **limits})


@dataclass(frozen=True)
class Hyperparameters:
    """The hyperparameters of all algorithms. Fields from `constrained` on are for constrained training."""

    is_model_based: ClassVar[bool] = False
    """Whether the algorithm differentiates through the physics instead of learning from rewards."""

    steps: int = _within(2_000_000, 1, MAX_STEPS)
    """The total number of UE steps."""
    parallel_ues: int = _within(1024, 1, 10**6)
    """The number of UEs simulated in parallel. 1,024 UEs are 128 drops of the default scenario."""
    layers: int = _within(2, 1, 32)
    width: int = _within(64, 1, 4096)
    learning_rate: float = _within(2e-3, 1e-8, 1)
    """The peak learning rate, which decays to 0 over the run."""
    constrained: bool | None = None
    qos_margin: float = _within(None, 0, 100)
    """A UE is penalised when its rate is below this multiple of its minimum rate."""
    qos_steepness: float = _within(None, 1, 20)
    """The exponent of the QoS penalty. Above 1, a rate far below the minimum earns little credit."""
    qos_room: float = _within(None, 0, 20)
    """The safety margin for qualifying, in standard errors of the gap between validation and scoring."""
    first_multiplier: float = _within(None, 1e-2, 1e4)
    least_episodes: int = _within(None, 2, 10**5)
    """The minimum number of episodes per check of the QoS conditions. Small scenarios use up to 400."""

    @property
    def learns_the_score(self) -> bool:
        """Whether the algorithm maximises the score directly, regardless of the UEs' rewards."""
        return False


@dataclass(frozen=True)
class Sb3(Hyperparameters):
    """The hyperparameters that SB3's algorithms share."""

    gamma: float = _within(0.0, 0, 1)
    """The discount factor. It defaults to 0, because a UE's reward depends only on the current step."""
    log_signal: bool = True
    """Whether to train on log(1 + EE) when each UE's reward is its EE."""
    signal_scale: float = _optional(range=(1e-6, 1e6))
    """A scale factor for the training rewards, which keeps long returns small enough for the critic."""
    empty_queue_ends: bool | None = _optional()
    """Under traffic: whether a UE's return ends when its queue is empty, so that no discount is needed."""
    may_wait: bool | None = _optional()
    """For a shared policy with continuous actions: whether an extra output can silence the UE for a step.
    The circuit power is the same at any transmit power, so small action changes never lead to silence."""
    sees_lag: bool | None = _optional()
    """For a shared policy under average="episode": whether to replace the observed rate so far with how far
    the UE lags behind its minimum rate. A network has difficulty computing the lag from the observation."""
    batch_size: int = _within(512, 2, 10**6)


@dataclass(frozen=True)
class Ppo(Sb3):
    """PPO, in which each rollout is one episode."""

    epochs: int = _within(4, 1, 1000)
    gae_lambda: float = _optional(range=(0, 1))
    """The GAE parameter, 0.95 if unset. A lower value relies more on the critic, and has less variance."""
    log_std_init: float = _within(-1.2, -10, 2)
    log_std_final: float = _within(-3.0, -10, 2)
    """An upper bound on the learned log std decays linearly from `log_std_init` to this value."""
    entropy: float = _within(None, 0, 10)
    """For discrete actions: the weight of the entropy bonus, which falls linearly to 0."""
    stochastic: bool | None = None
    """For a shared policy with discrete actions: whether to sample actions or take the most likely one."""


@dataclass(frozen=True)
class OffPolicy(Sb3):
    """The hyperparameters that SAC, TD3 and DQN share."""

    gradient_steps: int = _within(2, 1, 1000)
    """The number of gradient steps per step of the vectorised environment."""
    buffer_size: int = _within(50_000, 1, 10**7)
    random_steps: int = _within(10_000, 0, 10**9)


@dataclass(frozen=True)
class Sac(OffPolicy):
    """Soft actor-critic."""

    target_entropy: float = _within(-1.0, -100, 100)
    """The target entropy per action dimension."""


@dataclass(frozen=True)
class Td3(OffPolicy):
    """TD3, with an actor that starts learning after the critics and has a lower learning rate."""

    noise_init: float = _within(0.25, 0, 2)
    """The exploration noise, which falls linearly to `noise_final`."""
    noise_final: float = _within(0.07, 0, 2)
    actor_wait: float = _within(0.05, 0, 1)
    """The initial fraction of the run in which only the critics learn."""
    actor_pace: float = _within(0.1, 0, 10)
    """The actor's learning rate, relative to the critics'."""


@dataclass(frozen=True)
class Dqn(OffPolicy):
    """Deep Q-learning. Rewards are divided by their standard deviation under random actions."""

    epsilon_init: float = _within(0.5, 0, 1)
    """Each UE's exploration rate. It decays linearly to `epsilon_final` in the first half of the run."""
    epsilon_final: float = _within(0.01, 0, 1)
    n_steps: int = _within(1, 1, 100)
    """The number of steps in the n-step return."""
    target_every: int = _within(100, 1, 10**6)
    """The number of steps of the vectorised environment between updates of the target network."""


@dataclass(frozen=True)
class Gnn(Hyperparameters):
    """The graph network, trained by gradients through the physics."""

    is_model_based = True

    other_sizes_share: float = _within(0.25, 0, 1)
    """The fraction of updates with randomised sizes, power limits, QoS or distances. See other_cells.py."""
    passes: int = _within(1, 1, 20)
    """How many times the layers are applied. Each pass refines the result of the previous pass."""
    blur_final: float = _within(0.03, 1e-4, 10)
    """The score is discontinuous at the minimum rate. This is the width over which the jump is smoothed at
    the end of the run, in nats of rate. The initial width is ten times larger."""

    @property
    def learns_the_score(self) -> bool:
        return not self.constrained


@dataclass(frozen=True)
class ChannelNetwork(Hyperparameters):
    """The hyperparameters that the learners of the channel network share."""

    memory: bool = False
    """Whether the inputs include running means of the UE's gains and interference."""
    in_watts: bool = False
    """Whether the network's input and output powers are absolute, rather than fractions of the UE's limit."""
    first_action: float = _within(0.2, -1, 1)
    """The transmit power of an untrained network, as an action in [-1, 1]."""
    other_cells_share: float = _within(0.0, 0, 1)
    """The probability that a batch has randomised limits, QoS, distances or sizes. See other_cells.py."""


@dataclass(frozen=True)
class Rloo(ChannelNetwork):
    """REINFORCE with a leave-one-out baseline. Every sampled action counts towards `steps`."""

    pairs_of_tries: int = _within(3, 1, 100)
    """The number of antithetic pairs of actions that are sampled in each state."""
    adam_beta2: float = _within(0.999, 0, 0.99999)
    max_grad_norm: float = _within(1e3, 1e-3, 1e6)
    """The default is high, because outages are rare and costly, and clipping would hide their penalty."""
    gamma: float = _within(0.0, 0, 1)
    """The discount factor. Above 0, a critic estimates the value of the next state."""
    log_std_init: float = _within(-3.0, -10, 2)
    log_std_final: float = _within(-7.5, -10, 2)
    """Exploration noise blurs the QoS threshold, so the final noise must be far below the QoS margin."""
    entropy: float = _within(0.0, 0, 10)
    """The weight of the entropy bonus for discrete choices. It decays linearly to 0."""


@dataclass(frozen=True)
class Bptt(ChannelNetwork):
    """Backpropagation through time, and through the physics."""

    is_model_based = learns_the_score = True

    in_watts: bool = True
    horizon: int = _within(5, 1, 1000)
    """The number of steps per update. Gradients are truncated beyond this horizon."""
    episode_steps: int = _within(20, 1, 10**6)
    """Training episodes are truncated to this many steps."""
    blur_init: float = _within(0.1, 1e-4, 10)
    """The score is discontinuous at the minimum rate. This is the initial width over which the jump is
    smoothed, in nats of rate. The width decays to `blur_final`."""
    blur_final: float = _within(0.02, 1e-4, 10)
    max_grad_norm: float = _within(0.15, 1e-3, 1e6)


@dataclass(frozen=True)
class Es(ChannelNetwork):
    """Evolution strategies. Only the linear part is trained, so `layers` and `width` have no effect."""

    learns_the_score = True

    in_watts: bool = True
    noise: float = _within(0.15, 1e-4, 100)
    """The standard deviation of each weight's perturbation."""
    weight_decay: float = _within(0.1, 0, 10)
    """Weight decay keeps the weights comparable to the noise, so that a UE still explores waiting."""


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
    """Return the hyperparameters that apply to a run, in the form in which they are stored."""
    return {name: value for name, value in vars(recipe).items() if value is not None}
