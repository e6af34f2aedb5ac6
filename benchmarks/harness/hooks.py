"""Named changes to the solver, each made once in a worker before its first solve.

A hook may reach into the package, so it imports what it needs inside its own body.
"""

from collections.abc import Callable
from importlib import import_module
from typing import Any, NamedTuple

HOOKS: dict[str, Callable[[], None]] = {}


class Forced(NamedTuple):
    """How to force one kind of step."""

    options: dict[str, Any]
    hook: str | None = None


# What the section `steps` sets against the default.
FORCED_STEPS = {"newton": Forced({"step": "newton"})}


def find(name: str) -> Callable[[], None]:
    """A key of HOOKS, or `module:function`."""
    module, _, function = name.rpartition(":")
    if module:
        return getattr(import_module(module), function)
    if name not in HOOKS:
        raise ValueError(f"There is no hook {name!r}. Known: {', '.join(HOOKS) or 'none'}.")
    return HOOKS[name]
