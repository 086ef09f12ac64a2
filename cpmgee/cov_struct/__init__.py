"""The working correlations, one to a file, and the table of their names."""

from __future__ import annotations

from typing import Any

from cpmgee.cov_struct.autoregressive import Autoregressive
from cpmgee.cov_struct.base import CovStruct
from cpmgee.cov_struct.exchangeable import Exchangeable
from cpmgee.cov_struct.independence import Independence
from cpmgee.cov_struct.nested import Nested
from cpmgee.cov_struct.serial import Serial
from cpmgee.cov_struct.unstructured import Unstructured
from cpmgee.exceptions import InputError, check_choice

AR1 = Autoregressive

STRUCTURES: dict[str, type[CovStruct]] = {
    "independence": Independence,
    "exchangeable": Exchangeable,
    "ar1": Autoregressive,
    "autoregressive": Autoregressive,
    "nested": Nested,
    "serial": Serial,
    "unstructured": Unstructured,
}


def read_cov_struct(given: Any) -> CovStruct:
    """Return our structure for a name, one of ours or one of statsmodels'."""
    if given is None or isinstance(given, CovStruct):
        return given or Independence()
    if isinstance(given, str):
        return STRUCTURES[check_choice("cov_struct", given, STRUCTURES)]()
    kind = given if isinstance(given, type) else type(given)
    name = kind.__name__.lower()
    if name not in STRUCTURES or not kind.__module__.startswith(("statsmodels", "cpmgee")):
        *first, last = dict.fromkeys(f"{one.__name__}()" for one in STRUCTURES.values())
        raise TypeError(
            f"cov_struct must be {', '.join(first)} or {last}, or the name of one, not "
            f"{kind.__name__}."
        )
    distance = getattr(given, "dist_func", None)
    if distance and not distance.__module__.startswith("statsmodels"):
        raise InputError(
            "A dist_func is not supported: the distance between rows is their gap in time=."
        )
    return STRUCTURES[name]()
