"""From each older format to the next. A migration never changes a number that the fit gives."""

from __future__ import annotations

from typing import Any

Sections = dict[str, dict[str, Any]]


def _from_format_1(saved: Sections) -> Sections:
    """Rename the fields, and keep the estimator as it was: unweighted intercepts, exact gaps."""
    chosen, estimate, results = saved["estimator"], dict(saved["estimate"]), saved.pop("results")
    fixed = {} if results["fixed_alpha"] is None else {"alpha": results["fixed_alpha"]}
    estimate["weakened"] = estimate.pop("reduced")
    estimate["separation_direction"] = estimate.pop("escape")
    return saved | {
        "specification": {
            "link_name": chosen["link"],
            "method": chosen["method"],
            "alpha_updates": chosen["alpha_updates"],
            "weight_intercepts": False,
        },
        "cov_struct": {"name": chosen["correlation"], "arguments": fixed},
        "estimator": {"name": estimate.pop("equations"), "arguments": estimate.pop("tuning")},
        "point": {name: estimate.pop(name) for name in ("intercepts", "slopes")},
        "estimate": estimate,
        "covariance": {"name": results["cov_type"], "replicates": results["replicates"]},
        "source": {"constants": {}, "detached": []},
        "scope": {"wraps": True},
        "clusters": saved["clusters"] | {"least_gap": 0.0},
    }


def _from_format_2(saved: Sections) -> Sections:
    """Name the kind of fit, of which there was only one."""
    return {"kind": {"name": "gee"}} | saved


#: The step from format 1 comes first.
MIGRATIONS = [_from_format_1, _from_format_2]
