"""Trained agents as policies: their networks and file formats. Training is in `d2d_gym.agents`."""
