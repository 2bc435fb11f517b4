"""What a policy is, policies that users bring, and policies by name."""
