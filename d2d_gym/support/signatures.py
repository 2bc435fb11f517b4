"""Decorators that make `help()` and unknown-keyword errors match a function's actual parameters."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from d2d_gym.support.errors import ArgumentsError, check_keywords, reference_to

F = TypeVar("F", bound=Callable[..., Any])


def shows_keywords(defaults: Mapping[str, Any]) -> Callable[[F], F]:
    """Return a decorator that lists these keywords in a function's signature, in place of `**kwargs`."""

    def decorate(function: Any) -> Any:
        signature = inspect.signature(function)
        kind = inspect.Parameter.KEYWORD_ONLY
        listed = {name: each for name, each in signature.parameters.items() if each.kind != each.VAR_KEYWORD}
        more = [inspect.Parameter(n, kind, default=value) for n, value in defaults.items() if n not in listed]
        function.__signature__ = signature.replace(parameters=[*listed.values(), *more])
        return function

    return decorate


def checks_keywords(kind: F) -> F:
    """Make a dataclass reject an unknown keyword and suggest the closest field name.

    Private keywords, which begin with an underscore, are left out of the signature.
    """

    @functools.wraps(initialise := vars(kind)["__init__"])
    def checked(self: Any, *args: Any, **keywords: Any) -> None:
        check_keywords(
            [name for name in keywords if not name.startswith("_")], [each.name for each in public[1:]]
        )
        initialise(self, *args, **keywords)

    signature = inspect.signature(initialise)
    public = [each for name, each in signature.parameters.items() if not name.startswith("_")]
    checked.__signature__ = signature.replace(parameters=public)  # type: ignore[attr-defined]
    kind.__init__ = checked  # type: ignore[method-assign, assignment]
    return kind


def check_takes(kind: str, function: Callable[..., Any], *names: str, **keywords: Any) -> None:
    """Raise an `ArgumentsError` if a user's function cannot be called with the arguments in `names`."""
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # a builtin has no signature
        return
    try:
        signature.bind(*names, **keywords)
    except TypeError:
        raise ArgumentsError(
            f"The {kind} {reference_to(function)} takes ({', '.join(signature.parameters)}), but it is "
            f"called with ({', '.join(names)}). Change its signature to accept these arguments."
        ) from None
