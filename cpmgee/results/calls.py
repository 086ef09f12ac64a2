"""What holds for the length of one call by a user."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np

from cpmgee.exceptions import warning_once

_Callable = TypeVar("_Callable", bound=Callable[..., Any])


def one_call(function: _Callable) -> _Callable:
    """Make a function give each warning once, and compute under NumPy's usual rules for errors."""

    @wraps(function)
    def called(*args: Any, **keywords: Any) -> Any:
        with warning_once(), np.errstate(all="warn", under="ignore"):
            return function(*args, **keywords)

    return cast(_Callable, called)


def each_one_call(cls: _Callable) -> _Callable:
    """Apply `one_call` to every public method and property of a class."""
    for name, member in list(vars(cls).items()):
        if inspect.isfunction(member) and not name.startswith("_"):
            setattr(cls, name, one_call(member))
        elif isinstance(member, property) and member.fget:
            setattr(cls, name, property(one_call(member.fget)))
    return cls
