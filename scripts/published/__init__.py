"""Published learners on GaussianIC-v0. docs/ids/gaussian.md has their results."""
