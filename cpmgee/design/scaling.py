"""The solver's scale: a design with no constant, centred and orthogonal."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from cpmgee.arrays import Array, blocks, centred_within
from cpmgee.exceptions import InputError, quoted

#: A column is collinear when less than this share of its spread is its own, as in R's lm.
_COLLINEAR = 1e-7


@dataclass(frozen=True)
class Scaling:
    """The map ``exog = (matrix[:, kept] - centre) @ transform`` from k columns to p.

    Attributes
    ----------
    kept : (p,) int
    centre : (p,)
    transform : (p, p)
        It also takes the solver's slopes to the user's.
    constants : (c, k)
        For each column absorbed by the intercepts, the combination of columns that is 1.
    """

    kept: Array
    centre: Array
    transform: Array
    constants: Array

    @classmethod
    def of_model(
        cls,
        matrix: Array,
        names: list[str],
        terms: dict[str, slice],
        width: int,
        stratum: Array | None,
        absorbable: list[str],
    ) -> Scaling:
        """Scale the first ``width`` columns, and apart from them those of the spread.

        With strata, it is what varies within them that is made orthogonal. The terms named in
        ``absorbable`` are functions of the strata, and their columns are left out.
        """
        if stratum is None and width == len(names):
            return cls.fit(matrix, names, list(terms.values()))
        wanted, parts = np.ones(len(names), dtype=bool), []
        for name in absorbable:
            wanted[terms[name]] = False
        for start, stop in ((0, width), (width, len(names))):
            own = start + np.flatnonzero(wanted[start:stop])
            spans = [slice(*np.searchsorted(own, [at.start, at.stop])) for at in terms.values()]
            part = cls.fit(matrix[:, own], [names[column] for column in own], spans)
            constants = np.zeros((len(part.constants), len(names)))
            constants[:, own] = part.constants
            part = replace(part, kept=own[part.kept], constants=constants)
            parts.append(part if stratum is None else part._within(matrix, names, stratum))
        location, scale = parts
        return cls(
            np.append(location.kept, scale.kept),
            np.append(location.centre, 0 * scale.centre),  # Sigma is 1 at 0, as in R's clm.
            linalg.block_diag(location.transform, scale.transform).reshape(
                (sum(len(one.kept) for one in parts),) * 2
            ),
            np.vstack([location.constants, scale.constants]),
        )

    def _within(self, matrix: Array, names: list[str], stratum: Array) -> Scaling:
        """Make the columns orthogonal within strata, or refuse those that do not vary there."""
        within = centred_within(self.apply(matrix), stratum)
        values, vectors = np.linalg.eigh(within.T @ within / len(within))
        if (flat := values < 1e-11).any():
            weights = self.transform @ vectors[:, flat]
            weights *= np.linalg.norm(np.linalg.inv(self.transform), axis=0)[:, None]
            involved = [names[one] for one in self.kept[np.abs(weights).max(axis=1) > 1e-4]]
            raise InputError(
                f"{quoted(involved, 8)} {'is' if len(involved) == 1 else 'together are'} constant "
                "within strata, whose own transformations leave no slope to estimate. Remove the "
                "term, and compare the strata with contrast() or marginal()."
            )
        return replace(self, transform=self.transform @ (vectors / np.sqrt(values)) @ vectors.T)

    @classmethod
    def fit(cls, matrix: Array, names: list[str], terms: list[slice]) -> Scaling:
        """Absorb hidden constants, and refuse any other collinearity by name."""
        rows, width = matrix.shape
        low, high, centre = _ranges(matrix)
        size = np.maximum(np.abs(low), np.abs(high))
        if not size.all():
            raise InputError(
                f"These columns of the design are zero in every row used: "
                f"{quoted(np.array(names)[size == 0].tolist())}. Remove them, or merge the empty "
                "combinations of categories."
            )
        flat = high - low <= 1e-14 * size
        if (tiny := np.where(flat, size, high - low) < 1e-290).any():
            raise InputError(
                f"{quoted(np.array(names)[tiny].tolist())} is too small for its slope to be "
                "a floating-point number. Rescale it."
            )
        constants = list(np.eye(width)[flat] / np.where(flat, centre, 1.0))
        kept, unit = np.flatnonzero(~flat), np.where(flat, 1.0, high - low)
        triangle = _root(matrix, centre, unit, kept)

        while True:
            factor = _triangle(triangle[:, kept])
            spread = np.linalg.norm(factor, axis=0)
            dependent = np.flatnonzero(np.abs(np.diag(factor)) < _COLLINEAR * spread)
            if not len(dependent):
                transform = np.linalg.inv(factor / np.sqrt(rows)) / unit[kept, None]
                return cls(
                    kept, centre[kept], transform, np.reshape(constants, (len(constants), width))
                )
            last = dependent[0]
            null = np.append(
                -linalg.solve_triangular(factor[:last, :last], factor[:last, last]), 1.0
            )
            involved = np.abs(null) * spread[: last + 1] > 1e-6 * spread[last]
            members = kept[: last + 1][involved]
            combination = np.zeros(width)
            combination[members] = null[involved] / unit[members]
            total = combination @ centre
            one_term = any(term.start <= members[0] and members[-1] < term.stop for term in terms)
            shares = one_term or (low[members].min() >= 0 and high[members].max() <= 1)
            if not (shares and np.allclose(combination[members], total, rtol=1e-6, atol=0)):
                raise _collinear([names[member] for member in members], rows, width)
            # Columns that sum to one, such as a full set of dummies: the first is the reference.
            constants.append(combination / total)
            kept = kept[kept != members[0]]

    def apply(self, matrix: Array) -> Array:
        """Return the (n, p) design on the solver's scale, column-major."""
        exog = np.empty((len(matrix), len(self.kept)), order="F")
        for block in blocks(*matrix.shape):
            columns = matrix[block].T[self.kept]
            columns -= self.centre[:, None]
            np.matmul(self.transform.T, columns, out=exog[block].T)
        return exog

    def undo(self, exog: Array) -> Array:
        """Return the kept columns on the user's scale."""
        return exog @ np.linalg.inv(self.transform) + self.centre

    def partial_directions(self) -> Array:
        """Return (p, p) unit directions that give each column less its fit on the others."""
        scaled = self.transform / np.abs(self.transform).max(axis=1, keepdims=True, initial=0.0)
        return scaled.T / np.linalg.norm(scaled, axis=1)


def _root(matrix: Array, centre: Array, unit: Array, kept: Array) -> Array:
    """Return a square R whose columns have the inner products of ``(matrix - centre) / unit``.

    A Cholesky factor loses twice the digits that QR does, so it serves only far from collinearity.
    """
    width = len(unit)

    def parts() -> Iterator[Array]:
        for block in blocks(len(matrix), width, max(2**16, 4 * width**2)):
            yield (np.ascontiguousarray(matrix[block].T) - centre[:, None]) / unit[:, None]

    root, own = np.zeros((width, width)), np.ix_(kept, kept)
    products = sum((part @ part.T for part in parts()), root)[own]
    lengths = np.sqrt(np.diag(products))
    if np.linalg.eigvalsh(products / lengths / lengths[:, None]).min(initial=1.0) > 1e-3:
        root[own] = np.linalg.cholesky(products).T
        return root
    for part in parts():
        root = _triangle(np.vstack([root, part.T]))
    return root


def _triangle(matrix: Array) -> Array:
    """Return R of the QR factorisation."""
    return np.asarray(np.linalg.qr(matrix, "r")) if matrix.size else np.zeros((0, 0))


def _ranges(matrix: Array) -> tuple[Array, Array, Array]:
    """Return each column's least value, greatest value and mean."""
    parts = []
    for block in blocks(*matrix.shape):
        columns = np.ascontiguousarray(matrix[block].T)
        parts.append([columns.min(axis=1), columns.max(axis=1), columns.sum(axis=1) / len(matrix)])
    low, high, shares = np.array(parts).swapaxes(0, 1)
    return low.min(axis=0), high.max(axis=0), shares.sum(axis=0)


def _collinear(names: list[str], rows: int, width: int) -> InputError:
    if rows <= width:
        return InputError(
            f"The design has {width} columns but only {rows} rows, so they are collinear. Use "
            "fewer terms."
        )
    advice = "Remove one of them, or centre a variable before taking its powers."
    if any("cr(" in name or "cc(" in name for name in names):
        advice = "Give a cr() or cc() spline constraints='center' when it is in an interaction."
    return InputError(
        f"These columns of the design are collinear in the rows used: {names[-1]!r} follows from "
        f"{quoted(names[:-1], 8)}. {advice}"
    )
