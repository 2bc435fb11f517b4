"""Policies by name, and the step from what a user passes to a policy in a scenario."""
