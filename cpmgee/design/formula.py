"""A formula's terms, and where each name in them comes from."""

from __future__ import annotations

import ast
import builtins
import copy
import inspect
import re
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from cpmgee.design.frame import Frame
from cpmgee.exceptions import InputError

PATSY_NAMES = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
#: Calls that always mean patsy's functions, whatever the caller has under these names.
RESERVED = ("C", "I", "Q")
#: Functions and methods whose presence shows that an expression deals with NaN itself.
_HANDLES_MISSING = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"}


@dataclass(frozen=True)
class Expression:
    """What one piece of Python code in a formula refers to.

    Attributes
    ----------
    values : tuple of str
        Names used as values, those inside ``Q()`` included.
    settings : frozenset of str
        Those of them that appear only in keyword arguments.
    calls : tuple of str
        Names that are called.
    bare : str or None
        The name, if the code is nothing else.
    categorical : frozenset of str
        Names passed straight to ``C()``.
    memorised : tuple of str
        The code of computed inputs to transforms, such as ``bs``, that learn from all rows.
    handles_missing : bool
    """

    values: tuple[str, ...]
    settings: frozenset[str]
    calls: tuple[str, ...]
    bare: str | None
    categorical: frozenset[str]
    memorised: tuple[str, ...]
    handles_missing: bool


@dataclass(frozen=True)
class Formula:
    """The outcome's code, and for each term the code of its factors.

    ``text`` is None for a design that was given as arrays.
    """

    text: str | None
    outcome: str
    terms: tuple[tuple[str, ...], ...]

    @classmethod
    def parse(cls, text: str) -> Formula:
        """Read a patsy formula. Whether it has a constant is ignored: the intercepts hold one."""
        if not isinstance(text, str):
            raise TypeError(f'formula must be a string such as "y ~ x", not {type(text).__name__}.')
        try:
            description = patsy.ModelDesc.from_formula(text)
        except (patsy.PatsyError, SyntaxError) as error:
            raise InputError(f"The formula cannot be read: {error}") from None
        outcome = [factor.code for term in description.lhs_termlist for factor in term.factors]
        if len(outcome) != 1:
            raise InputError(
                f'The formula needs one outcome on the left of "~"; {text!r} has {len(outcome)}.'
            )
        terms = [tuple(factor.code for factor in term.factors) for term in description.rhs_termlist]
        return cls(text, outcome[0], tuple(term for term in terms if term))

    @classmethod
    def of_columns(cls, outcome: str, covariates: list[str]) -> Formula:
        """Return the formula with each column as a term."""
        return cls(None, f"Q({outcome!r})", tuple((f"Q({name!r})",) for name in covariates))

    @cached_property
    def factors(self) -> list[str]:
        """The distinct factors on the right."""
        return list(dict.fromkeys(code for term in self.terms for code in term))

    def label(self, code: str) -> str:
        """Return the name under which a factor is reported."""
        return code if self.text else expression(code).bare or code

    def resolve(
        self, frame: Frame, caller: Mapping[str, Any]
    ) -> tuple[dict[str, pd.Series], dict[str, Any]]:
        """Return the tidy columns that the formula reads, and its other names with their values.

        Values are copied, so that nothing the caller does later changes a prediction.
        """
        columns: dict[str, pd.Series] = {}
        names: dict[str, Any] = {}
        parts = [expression(code) for code in (self.outcome, *self.factors)]
        for name in (name for part in parts for name in part.calls):
            if name in RESERVED:
                continue
            if callable(caller.get(name)):
                names[name] = caller[name]
            elif name not in PATSY_NAMES and not hasattr(builtins, name):
                hint = f" Write np.{name}." if hasattr(np, name) else ""
                hint = " Write C()." if name == "factor" else hint
                raise InputError(f"The formula calls {name}(), which is not defined.{hint}")
        for part in parts:
            for name in part.values:
                if name in frame:
                    if name not in columns:
                        columns[name] = frame.column(name)
                elif _runs_along(caller.get(name), frame) and name not in part.settings:
                    columns[name] = frame.argument(caller[name], f"The variable {name!r}")
                elif name == part.bare:
                    if _runs_along(caller.get(name), None):
                        frame.argument(caller[name], f"The variable {name!r}")
                    raise frame.unknown(name)
                elif name in caller:
                    names[name] = _captured(name, caller[name], frame)
                elif name == "np":
                    names[name] = np
                elif name in part.categorical or not (
                    name in PATSY_NAMES or hasattr(builtins, name)
                ):
                    raise frame.unknown(name)
        return columns, names


@cache
def expression(code: str) -> Expression:
    """Analyse a piece of code."""
    try:
        root = ast.parse(code, mode="eval").body
    except SyntaxError:
        raise InputError(
            f"{code!r} in the formula is not Python. Write a column name that has spaces or "
            'symbols as Q("the name").'
        ) from None
    nodes = list(ast.walk(root))
    if isinstance(root, ast.BinOp) and isinstance(root.op, ast.BitOr) and re.match(r"1\s*\|", code):
        raise InputError(
            f"The formula has a random effect, ({code}). Name the clusters with groups= instead."
        )
    if any(isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor) for node in nodes):
        raise InputError(f"In {code!r}, ^ is Python's exclusive or. Write a power as I(x**2).")
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    callees = [call.func for call in calls if isinstance(call.func, ast.Name)]
    bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
    bound |= {
        node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
    }
    named = [node for node in nodes if node not in callees and _name(node) not in {None, *bound}]
    in_keywords = [
        node for call in calls for keyword in call.keywords for node in ast.walk(keyword)
    ]
    values = tuple(dict.fromkeys(str(_name(node)) for node in named))
    inputs = [(getattr(call.func, "id", ""), call.args[0]) for call in calls if call.args]
    return Expression(
        values,
        frozenset(values) - {_name(node) for node in named if node not in in_keywords},
        tuple(callee.id for callee in callees if callee.id not in bound),
        _name(root),
        frozenset(str(_name(first)) for callee, first in inputs if callee == "C" and _name(first)),
        tuple(
            ast.unparse(first)
            for callee, first in reversed(inputs)
            if hasattr(PATSY_NAMES.get(callee), "__patsy_stateful_transform__") and not _name(first)
        ),
        any(getattr(node, "attr", getattr(node, "id", None)) in _HANDLES_MISSING for node in nodes),
    )


def caller_names(
    eval_env: int | Mapping[str, Any] | patsy.EvalEnvironment = 0,
) -> Mapping[str, Any]:
    """Return the names visible ``eval_env`` frames above the first caller outside this package."""
    if isinstance(eval_env, patsy.EvalEnvironment):
        return eval_env.namespace
    if isinstance(eval_env, Mapping):
        return eval_env
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").split(".")[0] == "cpmgee":
        frame = frame.f_back
    for _ in range(eval_env):
        frame = frame and frame.f_back
    return ChainMap(dict(frame.f_locals), frame.f_globals) if frame and eval_env >= 0 else {}


def _name(node: ast.AST) -> str | None:
    """Return the name that a node stands for, if it is a plain or a quoted one."""
    if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "Q" and node.args:
        return str(node.args[0].value) if isinstance(node.args[0], ast.Constant) else None
    return node.id if isinstance(node, ast.Name) else None


def _runs_along(value: Any, frame: Frame | None) -> bool:
    """Say whether a variable is a vector, with a value for each of the frame's rows if given."""
    vector = isinstance(value, list) or getattr(value, "ndim", None) == 1
    return vector and (frame is None or len(value) == len(frame))


def _captured(name: str, value: Any, frame: Frame) -> Any:
    if getattr(value, "ndim", 0) == 2 and len(value) == len(frame):
        raise InputError(
            f"The formula reads the table {name!r}, whose rows could not follow the rows that are "
            "dropped or predicted. Put its columns in data, and name them directly."
        )
    if callable(value) or isinstance(value, ModuleType):
        return value
    try:
        return copy.deepcopy(value)
    except TypeError:
        return value
