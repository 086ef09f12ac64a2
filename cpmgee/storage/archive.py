"""Open a saved fit as results, from a file or a pickle."""

from __future__ import annotations

import copyreg
import io
import os
from collections.abc import Mapping
from typing import Any

from cpmgee.estimators.base import Specification
from cpmgee.exceptions import warn
from cpmgee.file_format import container, fields
from cpmgee.fit import Fit
from cpmgee.model import CPMGEE, CPMGEEResults
from cpmgee.results.cautions import outdated


def load(path: str | os.PathLike[str], namespace: Mapping[str, Any] | None = None) -> CPMGEEResults:
    """Open a fit that `CPMGEEResults.save` wrote.

    A saved fit holds a formula, which is Python code that predictions evaluate, and it imports
    the modules that the formula names. Open only files that you trust.

    Parameters
    ----------
    path : str or path-like
        The file.
    namespace : dict, optional
        Functions of your own that the formula calls, by name; a file cannot hold them. By
        default they are looked for among the caller's names. Only predictions need them, and
        they are checked against the fitted rows.

    Returns
    -------
    CPMGEEResults

    Raises
    ------
    InputError
        If the file is damaged, is not a saved fit, or comes from a newer release.

    Warns
    -----
    CPMGEEWarning
        If the fit has numbers from an older release that a refit would correct.
    """
    with open(path, "rb") as file:
        return _results(container.read(file, repr(os.fspath(path)), namespace or {}, fields.to_fit))


def from_bytes(content: bytes) -> CPMGEEResults:
    """Open the content of a file. Pickles refer to this function by its name and module."""
    return _results(container.read(io.BytesIO(content), "This pickle", {}, fields.to_fit))


def model_from_bytes(content: bytes) -> CPMGEE:
    """Do the same for a model that has not been fitted."""
    return CPMGEE._restore(*container.read(io.BytesIO(content), "This pickle", {}, fields.to_model))


def _results(fit: Fit) -> CPMGEEResults:
    for caution in outdated(fit):
        warn(caution.text)
    return CPMGEEResults(CPMGEE._restore(fit.design, fit.estimate.sample, fit.estimate.spec), fit)


def _reduce_results(res: CPMGEEResults) -> tuple[Any, ...]:
    container.write(fields.of_fit(res._fit), res._fit.design, file := io.BytesIO())
    return from_bytes, (file.getvalue(),)


def _reduce_model(model: CPMGEE) -> tuple[Any, ...]:
    spec, design = Specification(model.link, model.method, model.cov_struct), model._design
    container.write(fields.of_model(design, model._sample, spec), design, file := io.BytesIO())
    return model_from_bytes, (file.getvalue(),)


# Unpickling builds a model, so the rules live above the model and not in the classes themselves.
copyreg.pickle(CPMGEEResults, _reduce_results)
copyreg.pickle(CPMGEE, _reduce_model)
