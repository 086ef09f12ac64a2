"""The steps of a formula's code: how each is watched, and what is known of its kind."""

from __future__ import annotations

import ast
import copy
import datetime
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from cpmgee.design.expression import expression

_STEPS = (ast.Call, ast.Attribute, ast.Subscript, ast.BinOp, ast.UnaryOp, ast.Compare)
UNWATCHED = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp, ast.JoinedStr)
_SCALARS = (int, float, str, np.generic, datetime.date, datetime.timedelta, pd.Period, type(None))
#: Besides ufuncs, the functions and methods of NumPy and pandas that work row by row...
_ROW_WISE = {
    "abs",
    "astype",
    "between",
    "clip",
    "isna",
    "notna",
    "pow",
    "round",
    "to_numpy",
    "where",
}
#: ...and those that do so as long as their other arguments are fixed values.
_ROW_WISE_IF_FIXED = {"fillna", "isin", "map"}


def is_constant(value: Any) -> bool:
    """Say whether a value that has no entry for each row is plain data, fit to be kept."""
    if type(value) in (list, tuple):
        return all(map(is_constant, value))
    if isinstance(value, np.ndarray | pd.Series | pd.Index):
        return value.dtype != object or all(map(is_constant, np.ravel(value)))
    return isinstance(value, _SCALARS)


def is_row_wise(function: Any, args: Any, keywords: Any, runs_along: Callable[[Any], bool]) -> bool:
    """Say whether a call is known to compute each row from that row alone."""
    if isinstance(function, np.ufunc):
        return function.signature is None
    name, module = (getattr(function, one, None) or "" for one in ("__name__", "__module__"))
    if function is patsy.builtins.I or name == "__getitem__":
        return True
    if function is pd.cut:
        return np.ndim(args[1] if len(args) > 1 else keywords.get("bins")) == 1
    fixed = not keywords and not any(runs_along(one) or callable(one) for one in args)
    ours = module.split(".")[0] in ("numpy", "pandas", "builtins")
    return ours and (name in _ROW_WISE or (name in _ROW_WISE_IF_FIXED and fixed))


@cache
def instrumented(code: str) -> Any:
    """Compile code so that each step runs through ``_step_``, and each call through ``_call_``."""
    part = expression(code)

    def call(name: str, *args: ast.expr, keywords: Any = ()) -> ast.Call:
        return ast.Call(ast.Name(name, ast.Load()), list(args), list(keywords))

    class Watcher(ast.NodeTransformer):
        def visit(self, node: Any) -> Any:
            if not isinstance(node, _STEPS):
                return node if isinstance(node, UNWATCHED) else self.generic_visit(node)
            step, callee = ast.Constant(part.source(node)), getattr(node, "func", None)
            # Of attributes, only a column's values and a date's fields are known to be row-wise.
            trusted = not isinstance(node, ast.Subscript | ast.Attribute)
            trusted |= getattr(node, "attr", "") in ("values", "dt")
            trusted |= getattr(getattr(node, "value", None), "attr", "") == "dt"
            trusted &= not isinstance(getattr(node, "op", None), ast.MatMult)
            if isinstance(node, ast.Call) and isinstance(callee, ast.Attribute):
                node.func = ast.Constant(None)  # A method is no step of its own.
            node = self.generic_visit(node)
            if callee:
                function: Any = (
                    self.generic_visit(callee) if isinstance(callee, ast.Attribute) else node.func
                )
                node = call("_call_", step, function, *node.args, keywords=node.keywords)
            elif isinstance(getattr(node, "op", None), ast.Add):
                node.left = call("_count_", node.left)
            nothing = ast.arguments([], [], None, [], [], None, [])
            return call("_step_", step, ast.Constant(trusted), ast.Lambda(nothing, node))

    tree = ast.Expression(Watcher().visit(copy.deepcopy(part.root)))
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")
