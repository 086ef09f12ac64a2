"""Checks of plain arguments: counts, fractions and unknown keywords."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np

from cpmgee.exceptions import InputError, suggestion


def check_count(argument: str, value: Any, least: float = -np.inf) -> None:
    """Refuse anything but a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        floor = f" of at least {least}" if np.isfinite(least) else ""
        raise InputError(f"{argument} must be a whole number{floor}; it is {value!r}.")


def check_fraction(argument: str, value: Any) -> None:
    """Refuse anything but a number strictly between 0 and 1."""
    if not (isinstance(value, Real) and 0 < float(value) < 1):
        raise InputError(f"{argument} must lie strictly between 0 and 1; it is {value!r}.")


def refuse_keywords(unknown: Iterable[str], *functions: Callable[..., Any]) -> None:
    """Refuse keywords that the first function does not take, pointing to the nearest of any."""
    for name in unknown:
        known = [
            parameter.name
            for function in functions
            for parameter in inspect.signature(function).parameters.values()
            if parameter.kind != parameter.VAR_KEYWORD and parameter.name != "self"
        ]
        elsewhere = {"family": "link", "id": "groups", "cluster": "groups", "corstr": "cov_struct"}
        hint = suggestion(elsewhere.get(name, name), known)
        if name in known:
            owner = next(f for f in functions if name in inspect.signature(f).parameters)
            hint = f" It belongs to {owner.__qualname__}()."
        raise TypeError(f"Unknown keyword {name!r}.{hint}")
