"""One piece of Python code in a formula: what it names, and its syntax tree."""

from __future__ import annotations

import ast
from dataclasses import dataclass
from functools import cache

from cpmgee.exceptions import InputError

#: Methods through which a row's value comes from its neighbours.
NEIGHBOURS = {"groupby", "shift", "diff", "rolling", "expanding", "ewm", "cumsum", "cumprod"}
#: Functions that ask whether a value is missing.
MISSING_TESTS = {"isna", "isnull", "notna", "notnull", "isnan", "isfinite"}
#: Functions that choose between their arguments, the first of which is the condition.
CHOICES = {"where", "mask", "select"}
#: Functions whose result in a row can be sound although an argument is missing there.
TOLERANT = MISSING_TESTS | CHOICES | NEIGHBOURS | {
    "fillna", "ffill", "bfill", "interpolate", "combine_first", "nan_to_num", "fmax", "fmin",
    "nanmax", "nanmean", "nanmedian", "nanmin", "nansum",
}  # fmt: skip


@dataclass(frozen=True)
class Expression:
    """What the code of a factor, or of the outcome, refers to.

    Attributes
    ----------
    code : str
    root : ast.expr
    values : tuple of str
        Names used as values, those inside ``Q()`` included.
    settings : frozenset of str
        Those of them that appear only in keyword arguments.
    calls : tuple of str
        Plain names that are called.
    functions : frozenset of str
        The last name of everything that is called, so methods too.
    bare : str or None
        The name, if the code is nothing else.
    categorical : frozenset of str
        Names passed straight to ``C()``.
    """

    code: str
    root: ast.expr
    values: tuple[str, ...]
    settings: frozenset[str]
    calls: tuple[str, ...]
    functions: frozenset[str]
    bare: str | None
    categorical: frozenset[str]

    @property
    def expects_numbers(self) -> bool:
        """Whether nothing in the code shows that its columns are labels, or are being recoded."""
        recoding = {"C", "astype", "to_numeric", "isin", "map", "replace", "groupby"} | CHOICES
        signs = (".str", "==", "!=")
        return not (self.functions & recoding or any(sign in self.code for sign in signs))

    @property
    def matches_labels(self) -> bool:
        """Whether the code picks rows by their labels just as they are spelt."""
        compares = "isin" in self.functions or "==" in self.code or "!=" in self.code
        return compares and ".str" not in self.code and not self.functions & {"map", "replace"}

    def source(self, node: ast.expr) -> str:
        """Return the code of one node of the tree."""
        return self.code.encode()[node.col_offset : node.end_col_offset].decode()


@cache
def expression(code: str) -> Expression:
    """Analyse a piece of code."""
    try:
        root = ast.parse(code, mode="eval").body
    except SyntaxError:
        hint = 'Write a column name that has spaces or symbols as Q("the name").'
        if code == ".":
            hint = 'Name the covariates, or build the formula with " + ".join(names).'
        elif "|" in code:
            hint = "If it is a random effect, name the clusters with groups= instead."
        elif code.startswith("as."):
            hint = "Write C(x) for categories, and x.astype(float) for numbers."
        raise InputError(f"{code!r} in the formula is not Python. {hint}") from None
    nodes = list(ast.walk(root))
    if any(isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor) for node in nodes):
        raise InputError(f"In {code!r}, ^ is Python's exclusive or. Write a power as I(x**2).")
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    callees = [call.func for call in calls if isinstance(call.func, ast.Name)]
    bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
    bound |= {
        name_of(node) or "" for node in nodes if isinstance(getattr(node, "ctx", 0), ast.Store)
    }
    named = [node for node in nodes if node not in callees and name_of(node) not in {None, *bound}]
    in_keywords = [node for call in calls for word in call.keywords for node in ast.walk(word)]
    values = tuple(dict.fromkeys(str(name_of(node)) for node in named))
    coded = [call.args[0] for call in calls if call.args and function_of(call) == "C"]
    return Expression(
        code,
        root,
        values,
        frozenset(values) - {name_of(node) for node in named if node not in in_keywords},
        tuple(callee.id for callee in callees if callee.id not in bound),
        frozenset(map(function_of, calls)),
        name_of(root),
        frozenset(filter(None, map(name_of, coded))),
    )


def name_of(node: ast.AST) -> str | None:
    """Return the name that a node stands for, if it is a plain or a quoted one."""
    if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "Q" and node.args:
        return str(node.args[0].value) if isinstance(node.args[0], ast.Constant) else None
    return node.id if isinstance(node, ast.Name) else None


def function_of(node: ast.AST) -> str:
    """Return the last name of the function or method that a node calls; "" if it is no call."""
    callee = getattr(node, "func", None)
    return getattr(callee, "attr", getattr(callee, "id", ""))


def operands(node: ast.AST) -> list[ast.expr]:
    """Return the expressions from which a node is computed; a method's object comes last."""
    if isinstance(node, ast.Call):
        owner = node.func.value if isinstance(node.func, ast.Attribute) else node.func
        return [*node.args, *(word.value for word in node.keywords), owner]
    found = (
        [one] if isinstance(one, ast.expr) else operands(one) for one in ast.iter_child_nodes(node)
    )
    return [one for some in found for one in some]
