"""The game and its five parts: channel, actions, traffic, observation and reward."""
