"""PPO, SAC, TD3 and DQN from Stable-Baselines3. A round is one episode in every environment."""

from typing import Any, TypeVar

import numpy as np
import torch
from gymnasium.spaces import flatdim
from stable_baselines3 import DQN, PPO, SAC, TD3
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.noise import NormalActionNoise

from d2d_gym.agents.learners.learner import Arrays, Learner
from d2d_gym.agents.learners.training_env import TrainingEnv
from d2d_gym.learned.hyperparameters import Dqn, OffPolicy, Ppo, Sac, Sb3, Td3
from d2d_gym.learned.run import RunSettings
from d2d_gym.support.errors import InputError, check_size

S = TypeVar("S", bound=Sb3)
R = TypeVar("R", bound=OffPolicy)


class Sb3Learner(Learner[S]):
    def __init__(self, settings: RunSettings) -> None:
        super().__init__(settings)
        recipe = self.recipe
        length = settings.rules.episode_length
        self.env = TrainingEnv(self.num_drops, settings, recipe, self.reward)
        self.round_steps = self.num_drops * settings.config.num_agents * length
        self._round_samples = self.env.num_envs * length
        self._remaining = 1.0
        # In the joint view one sample covers all UEs, so sizes given in UE steps are divided by this.
        self._ues_per_sample = self.round_steps // self._round_samples
        capacity = max(self._round_samples, getattr(recipe, "buffer_size", 0) // self._ues_per_sample)
        fix = "Lower parallel_ues, buffer_size or episode_length."
        check_size("The experience buffer", (capacity, *(self.env.observation_space.shape or ())), fix)
        network = {"policy": "MlpPolicy", "policy_kwargs": {"net_arch": [recipe.width] * recipe.layers}}
        self.model = self._build(
            env=self.env, gamma=recipe.gamma, device="cpu", learning_rate=self._rate, **network
        )
        self.model.set_logger(Logger(None, []))
        self.env.seek(settings.seed, 0)

    def _rate(self, _: float) -> float:
        return self.recipe.learning_rate * self._remaining

    def _build(self, **shared: Any) -> Any:
        raise NotImplementedError

    def _explore(self) -> None:
        """Set the exploration for the next round, from the remaining fraction of the run."""

    def _actor(self) -> list[torch.nn.Module]:
        raise NotImplementedError

    def train_round(self, number: int, rounds: int) -> dict[str, float]:
        self._remaining = 1 - number / rounds
        self._explore()
        # SAC and TD3 sample their warm-up actions from the action space.
        self.env.action_space.seed(int(torch.randint(2**31, ())))
        self.model.learn(self._round_samples, reset_num_timesteps=False, log_interval=None)
        logged = {tag: float(value) for tag, value in self.model.logger.name_to_value.items()}
        return logged | {"rollout/ep_rew_mean": self.env.mean_return}

    def weights(self) -> Arrays:
        parts = (part for module in self._actor() for part in module.modules())
        layers = [part for part in parts if isinstance(part, torch.nn.Linear)]
        return {
            f"{name}_{index}": value.detach().numpy().copy()
            for index, layer in enumerate(layers)
            for name, value in layer.named_parameters()
        }

    def state(self) -> Arrays:
        return super().state() | {"updates": np.array(self.model._n_updates)}

    def restore(self, arrays: Arrays, rounds_done: int) -> None:
        super().restore(arrays, rounds_done)
        self.model.num_timesteps = rounds_done * self._round_samples
        self.model._n_updates = int(arrays["updates"])
        self.env.seek(self.settings.seed, rounds_done)


class PpoLearner(Sb3Learner[Ppo]):
    def _build(self, **shared: Any) -> PPO:
        samples = self._round_samples
        if samples < 2:
            raise InputError("PPO needs at least two samples per rollout. Increase parallel_ues.")
        # SB3 expects equal minibatches, so use the divisor of the rollout that is nearest to batch_size.
        target_size = self.recipe.batch_size / self._ues_per_sample
        sizes = (size for size in range(2, samples + 1) if samples % size == 0)
        shared["policy_kwargs"]["log_std_init"] = self.recipe.log_std_init or 0.0
        if self.recipe.gae_lambda is not None:
            shared["gae_lambda"] = self.recipe.gae_lambda
        size = min(sizes, key=lambda size: abs(np.log(size / target_size)))
        return PPO(
            n_steps=self.settings.rules.episode_length, batch_size=size, n_epochs=self.recipe.epochs, **shared
        )

    def _explore(self) -> None:
        # The policy is scored deterministically, so training should end with little exploration noise.
        self.model.ent_coef = self._remaining * (self.recipe.entropy or 0.0)
        if self.recipe.log_std_init is not None:
            ceiling = (
                self._remaining * self.recipe.log_std_init + (1 - self._remaining) * self.recipe.log_std_final
            )
            self.model.policy.log_std.data.clamp_(max=ceiling)

    def _actor(self) -> list[torch.nn.Module]:
        return [self.model.policy.mlp_extractor.policy_net, self.model.policy.action_net]

    def parts(self) -> dict[str, Any]:
        return {"policy": self.model.policy, "optimiser": self.model.policy.optimizer}


class _OffPolicyLearner(Sb3Learner[R]):
    def _replay_settings(self) -> dict[str, Any]:
        return {
            "batch_size": self.recipe.batch_size,
            "gradient_steps": self.recipe.gradient_steps,
            "buffer_size": self.recipe.buffer_size // self._ues_per_sample,
            "learning_starts": self.recipe.random_steps // self._ues_per_sample,
        }

    def _optimisers(self) -> dict[str, Any]:
        return {"actor": self.model.actor.optimizer, "critic": self.model.critic.optimizer}

    def parts(self) -> dict[str, Any]:
        model = self.model
        kept = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")
        parts = {"policy": model.policy, **self._optimisers()}
        return parts | {f"replay_{name}": getattr(model.replay_buffer, name) for name in kept}

    def restore(self, arrays: Arrays, rounds_done: int) -> None:
        super().restore(arrays, rounds_done)
        buffer = self.model.replay_buffer
        laps, buffer.pos = divmod(rounds_done * self.settings.rules.episode_length, buffer.buffer_size)
        buffer.full = laps > 0


class SacLearner(_OffPolicyLearner[Sac]):
    def _build(self, **shared: Any) -> SAC:
        entropy = self.recipe.target_entropy * np.prod(self.env.action_space.shape or ())
        return SAC(ent_coef="auto_0.05", target_entropy=float(entropy), **self._replay_settings(), **shared)

    def _actor(self) -> list[torch.nn.Module]:
        return [self.model.actor.latent_pi, self.model.actor.mu]

    def parts(self) -> dict[str, Any]:
        return super().parts() | {"entropy": self.model.log_ent_coef, "tuner": self.model.ent_coef_optimizer}


class _PacedTd3(TD3):
    """TD3 with a slower actor. An actor that learns faster than its critic gets stuck at full power."""

    actor_pace = 1.0

    def _update_learning_rate(self, optimizers: Any) -> None:
        super()._update_learning_rate(optimizers)
        self.actor.optimizer.param_groups[0]["lr"] *= self.actor_pace


class Td3Learner(_OffPolicyLearner[Td3]):
    def _build(self, **shared: Any) -> TD3:
        return _PacedTd3(**self._replay_settings(), **shared)

    def _explore(self) -> None:
        std = self._remaining * self.recipe.noise_init + (1 - self._remaining) * self.recipe.noise_final
        self.model.actor_pace = self.recipe.actor_pace * (1 - self._remaining >= self.recipe.actor_wait)
        size = self.env.action_space.shape or ()
        self.model.action_noise = NormalActionNoise(np.zeros(size), np.full(size, std))

    def _actor(self) -> list[torch.nn.Module]:
        return [self.model.actor.mu]


class _SharedDqn(DQN):
    """DQN in which each UE explores independently. In SB3's DQN, all sub-environments explore together."""

    epsilon = 0.0

    def predict(self, observation: Any, *args: Any, **keywords: Any) -> tuple[np.ndarray, None]:
        greedy = self.policy.predict(observation)[0]
        generator = self.action_space.np_random
        random_actions = generator.integers(flatdim(self.action_space), size=len(greedy))
        return np.where(generator.random(len(greedy)) < self.epsilon, random_actions, greedy), None


class DqnLearner(_OffPolicyLearner[Dqn]):
    def _build(self, **shared: Any) -> DQN:
        self.env.normalise_signal(self.settings.seed, self.recipe.gamma)
        return _SharedDqn(
            n_steps=self.recipe.n_steps,
            train_freq=1,
            target_update_interval=self.recipe.target_every * self.env.num_envs,
            **self._replay_settings(),
            **shared,
        )

    def _explore(self) -> None:
        recipe = self.recipe
        self.model.epsilon = np.interp(self._remaining, [0.5, 1], [recipe.epsilon_final, recipe.epsilon_init])

    def _actor(self) -> list[torch.nn.Module]:
        return [self.model.q_net.q_net]

    def _optimisers(self) -> dict[str, Any]:
        return {"optimiser": self.model.policy.optimizer}

    def train_round(self, number: int, rounds: int) -> dict[str, float]:
        logged = super().train_round(number, rounds)
        return logged | {"rollout/exploration_rate": float(self.model.epsilon)}

    def restore(self, arrays: Arrays, rounds_done: int) -> None:
        super().restore(arrays, rounds_done)
        self.model._n_calls = rounds_done * self.settings.rules.episode_length
