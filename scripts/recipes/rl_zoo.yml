D2DUnderlay-v0:
  policy: MlpPolicy
  n_timesteps: 400000
  n_envs: 8
  normalize: true
  n_steps: 160
  batch_size: 256
  n_epochs: 4
  gamma: 0
  learning_rate: lin_1e-3
  policy_kwargs: dict(log_std_init=-2)
