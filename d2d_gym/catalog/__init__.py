"""The registry of named policies, and the conversion of a user's arguments into policies."""
