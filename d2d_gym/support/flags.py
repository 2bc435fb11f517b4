"""Format keyword arguments as command-line flags, for commands that are printed."""

from collections.abc import Mapping
from typing import Any


def as_flags(keywords: Mapping[str, Any]) -> list[str]:
    """Return a flag and its value for each keyword. True is a bare flag, and None or False is left out."""
    words = []
    for key, value in keywords.items():
        if value is not None and value is not False:
            flag = f"--{key.replace('_', '-')}"
            words += [flag] if value is True else [flag, str(value)]
    return words
