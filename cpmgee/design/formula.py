"""A formula's terms, and where each name in them comes from."""

from __future__ import annotations

import ast
import builtins
import inspect
from collections import ChainMap
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
from patsy.parse_formula import parse_formula
from patsy.tokens import python_tokenize

from cpmgee.design.expression import Expression, expression, name_of
from cpmgee.design.frame import Frame
from cpmgee.exceptions import InputError, warn

PATSY_NAMES = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
#: Calls that always mean patsy's functions, whatever the caller has under these names.
RESERVED = ("C", "I", "Q")
#: What the names of the spread's terms and slopes start with.
SCALE = "scale:"
_Terms = tuple[tuple[str, ...], ...]
#: What to write for the functions of R's formulas.
_SPELLINGS = {
    ("poly", "pol"): "Write x + I(x**2), or bs(x, df=3) for a cubic.",
    ("rcs", "ns", "s"): "Write cr(x, df=4) for a natural cubic spline.",
    ("lsp",): "Write bs(x, knots=[...], degree=1).",
    ("offset",): "Pass the column as the argument offset=.",
    ("cluster",): "Pass the column as the argument groups=.",
    ("factor", "ordered", "catg"): "Write C(x).",
    ("relevel",): 'Write C(x, Treatment("reference")).',
    ("ifelse",): "Write np.where(condition, a, b).",
    ("pmin", "pmax"): "Write np.minimum or np.maximum.",
    ("c",): "Write a list in square brackets.",
    ("cut",): "Write pd.cut(x, [...]).",
    ("lag",): "Write x.groupby(id).shift(), with the rows in order of time.",
    ("Surv",): "Give the value as the outcome, and its flag as censored=.",
}


@dataclass(frozen=True)
class Formula:
    """The outcome's code, and for each term the code of its factors.

    ``text`` is None for a design that was given as arrays. ``scale_terms`` are those of the spread.
    """

    text: str | None
    outcome: str
    terms: _Terms
    scale_terms: _Terms = ()

    @classmethod
    def parse(cls, text: str) -> Formula:
        """Read a patsy formula. Whether it has a constant is ignored: the intercepts hold one."""
        if not isinstance(text, str):
            raise TypeError(f'formula must be a string such as "y ~ x", not {type(text).__name__}.')
        with _reading("formula"):
            outcome, right = split_sides(text)
            return cls(text, outcome, _read_terms(right))

    def with_scale(self, text: str | None) -> Formula:
        """Add the terms of the spread, from a formula with no left side."""
        if text is None:
            return self
        if not isinstance(text, str):
            raise TypeError(f'scale must be a formula such as "~ arm", not {type(text).__name__}.')
        with _reading("scale formula"):
            if "~" in (right := text.strip().removeprefix("~")).partition("(")[0]:
                raise InputError(f'scale has no outcome: write it as "~ arm", not {text!r}.')
            return replace(self, scale_terms=_read_terms(right))

    @classmethod
    def of_columns(cls, outcome: str, covariates: list[str]) -> Formula:
        """Return the formula with each column as a term."""
        return cls(None, f"Q({outcome!r})", tuple((f"Q({name!r})",) for name in covariates))

    @cached_property
    def factors(self) -> list[str]:
        """The distinct factors on the right."""
        return list(dict.fromkeys(code for term in self.named.values() for code in term))

    @cached_property
    def named(self) -> dict[str, tuple[str, ...]]:
        """The terms by name, and then those of the spread."""
        parts = ("", self.terms), (SCALE, self.scale_terms)
        found = {
            start + ":".join(map(self.label, one)): one for start, part in parts for one in part
        }
        if self.scale_terms and any(":".join(term).startswith(SCALE) for term in self.terms):
            raise InputError("The name 'scale' would be read as that of the spread. Rename it.")
        return found

    def is_scale(self, name: str) -> bool:
        """Say whether a term or a slope is one of the spread's."""
        return bool(self.scale_terms) and name.startswith(SCALE)

    def label(self, code: str) -> str:
        """Return the name under which a factor is reported."""
        return code if self.text else expression(code).bare or code

    def resolve(
        self, frame: Frame, caller: Mapping[str, Any]
    ) -> tuple[dict[str, pd.Series], dict[str, Any]]:
        """Return the tidy columns that the formula reads, and its other names with their values."""
        columns: dict[str, pd.Series] = {}
        names: dict[str, Any] = {}
        parts = [expression(code) for code in (self.outcome, *self.factors)]
        for name in (name for part in parts for name in part.calls if name not in RESERVED):
            if callable(caller.get(name)):
                names[name] = caller[name]
            elif name not in PATSY_NAMES and not hasattr(builtins, name):
                hints = [hint for known, hint in _SPELLINGS.items() if name in known]
                if not hints and hasattr(np, name):
                    hints = [f"Write np.{name}."]
                problem = f"The formula calls {name}(), which is not defined."
                raise InputError(" ".join([problem, *hints]))
        for part, name in [(one, name) for one in parts for name in one.values]:
            given = caller.get(name)
            vector = isinstance(given, list) or getattr(given, "ndim", None) == 1
            along = vector and len(caller[name]) == len(frame) and name not in part.settings
            if name in columns:
                continue
            if name in frame:
                columns[name] = frame.column(name)
            elif along or (vector and name == part.bare):
                columns[name] = frame.argument(given, f"The variable {name!r}")
            elif name != part.bare and (name in caller or name == "np"):
                names[name] = caller.get(name, np)
            elif name in (part.bare, *part.categorical) or not (
                name in PATSY_NAMES or hasattr(builtins, name)
            ):
                raise frame.unknown(name)
        for part in parts[1:]:
            _refuse_random_effect(part, columns)
        return columns, names


@contextmanager
def _reading(what: str) -> Iterator[None]:
    try:
        yield
    except (patsy.PatsyError, SyntaxError) as error:
        raise InputError(f"The {what} cannot be read: {error}") from None


def _read_terms(right: str) -> _Terms:
    description = patsy.ModelDesc.from_formula(f"~{right}")
    _warn_of_powers(parse_formula(f"~{right}"))
    terms = [tuple(factor.code for factor in term.factors) for term in description.rhs_termlist]
    return tuple(term for term in terms if term)


def split_sides(text: str) -> tuple[str, str]:
    """Return the left side, which is one Python expression as in R, and the right."""
    depth = 0
    for _, token, origin in python_tokenize(text):
        depth += (token in "([{") - (token in ")]}")
        if token == "~" and not depth and origin.start:
            return patsy.EvalFactor(origin.code[: origin.start]).code.strip(), origin.code[
                origin.end :
            ]
    raise InputError(f'The formula needs one outcome on the left of "~"; {text!r} has none.')


def caller_names(eval_env: int | Mapping[str, Any] | Any = 0) -> Mapping[str, Any]:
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


def _warn_of_powers(node: Any) -> None:
    """Warn of ``x**2``, which in a formula is x crossed with itself."""
    if node.type == "**" and node.args[0].type == "PYTHON_EXPR":
        code = node.origin.relevant_code()
        warn(f"In a formula, {code} is the same as {node.args[0].token.extra}. Write I({code}).")
    for child in node.args:
        _warn_of_powers(child)


def _refuse_random_effect(part: Expression, columns: Mapping[str, pd.Series]) -> None:
    """Refuse a factor ``a | b``, unless it is a logical or."""
    if isinstance(root := part.root, ast.BinOp) and isinstance(root.op, ast.BitOr):
        sides = (columns.get(name_of(side) or "") for side in (root.left, root.right))
        logical = all(side is None or side.dropna().isin([0, 1]).all() for side in sides)
        if isinstance(root.left, ast.Constant) or not logical:
            raise InputError(
                f"The formula has a random effect, ({part.code}). Name the clusters with groups= "
                "instead; cpmm gives them random intercepts, and re_formula= a random slope."
            )
