"""The working correlations that a user chooses among."""

from __future__ import annotations

from dataclasses import dataclass, field
from numbers import Real
from typing import Any, ClassVar

from cpmgee.exceptions import InputError, check_choice


@dataclass(frozen=True)
class CovStruct:
    """A working correlation. A fit returns a copy, and never changes the one it is given.

    Attributes
    ----------
    dep_params : float, pandas.DataFrame or None
        On a result's ``cov_struct``, the parameter that the fit used.
    """

    name: ClassVar[str]
    dep_params: Any = field(default=None, kw_only=True, compare=False)

    def summary(self) -> str:
        """Describe the structure and its parameter.

        Returns
        -------
        str
        """
        return type(self).__name__ + ("" if self.dep_params is None else f": {self.dep_params}")


@dataclass(frozen=True)
class Independence(CovStruct):
    """No working correlation: maximum likelihood, with errors that allow for clustering."""

    name = "independence"


@dataclass(frozen=True)
class _OneParameter(CovStruct):
    alpha: float | None = None

    def __post_init__(self) -> None:
        if self.alpha is not None and not (isinstance(self.alpha, Real) and 0 <= self.alpha < 1):
            raise InputError(
                "alpha must be at least 0 and less than 1, or None to estimate it; it is "
                f"{self.alpha!r}."
            )


@dataclass(frozen=True)
class Exchangeable(_OneParameter):
    """The same correlation between any two rows of a cluster.

    Parameters
    ----------
    alpha : float, optional
        A value in [0, 1) to hold fixed. By default it is estimated.
    """

    name = "exchangeable"


@dataclass(frozen=True)
class Autoregressive(_OneParameter):
    """Correlation ``alpha ** gap`` between rows a gap apart in time. Also named ``AR1``.

    Parameters
    ----------
    alpha : float, optional
        The correlation at one unit of time (a day, for dates), in [0, 1), to hold fixed.
        By default it is estimated.
    """

    name = "ar1"


@dataclass(frozen=True)
class Unstructured(CovStruct):
    """A correlation of its own for each pair of times. It needs ``method="scores"``.

    A correlation that few clusters bear on is shrunk toward the trend of the others.
    """

    name = "unstructured"


AR1 = Autoregressive

STRUCTURES: dict[str, type[CovStruct]] = {
    "independence": Independence,
    "exchangeable": Exchangeable,
    "ar1": Autoregressive,
    "autoregressive": Autoregressive,
    "unstructured": Unstructured,
}


def read_cov_struct(given: Any) -> CovStruct:
    """Return our structure for a name, one of ours or one of statsmodels'."""
    if given is None or isinstance(given, CovStruct):
        return given or Independence()
    if isinstance(given, str):
        return STRUCTURES[check_choice("cov_struct", given, STRUCTURES)]()
    kind = given if isinstance(given, type) else type(given)
    if kind.__name__.lower() in STRUCTURES and kind.__module__.startswith(
        ("statsmodels", "cpmgee")
    ):
        distance = getattr(given, "dist_func", None)
        if distance and not distance.__module__.startswith("statsmodels"):
            raise InputError(
                "A dist_func is not supported: the distance between rows is their gap in time=."
            )
        return STRUCTURES[kind.__name__.lower()]()
    raise TypeError(
        "cov_struct must be Independence(), Exchangeable(), Autoregressive() or Unstructured(), "
        f"or the name of one, not {kind.__name__}."
    )
