"""Run every torch module that a block calls in eval mode, and restore its mode afterwards."""

import sys
from contextvars import ContextVar
from typing import Any

_ACTIVE: ContextVar["EvalMode | None"] = ContextVar("eval_mode", default=None)


def hold_in_eval_mode(module: Any, *_: Any) -> None:
    """Put a torch module in eval mode until the active `EvalMode` block ends. Outside one, do nothing."""
    if module.training and (active := _ACTIVE.get()) is not None:
        for each in module.modules():
            if each.training:
                each.training = False
                active.switched.append(each)


class EvalMode:
    """A reusable context manager that runs the torch modules of a user's policy in eval mode.

    A forward hook finds the modules as they are called, wherever the user's code stores them. Modules called
    by other threads are not affected.
    """

    def __init__(self) -> None:
        self.switched: list[Any] = []
        self._entered: list[Any] = []

    def __enter__(self) -> None:
        modules = sys.modules.get("torch.nn.modules.module")
        hook = modules and modules.register_module_forward_pre_hook(hold_in_eval_mode)
        self._entered.append((_ACTIVE.set(self), hook))

    def __exit__(self, *exception: object) -> None:
        token, hook = self._entered.pop()
        _ACTIVE.reset(token)
        if hook:
            hook.remove()
        while self.switched:
            self.switched.pop().training = True
