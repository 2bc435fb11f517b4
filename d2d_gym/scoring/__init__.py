"""Playing policies on common drops, and measuring what they achieve."""
