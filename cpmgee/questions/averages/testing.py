"""How comparisons are tested: against which value, on which side, and as a family or not."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from cpmgee import options
from cpmgee.exceptions import InputError, check_choice
from cpmgee.formats.table import Table
from cpmgee.inference import multiplicity
from cpmgee.inference.estimates import Estimates, Scale

_SIDES = {"two-sided": 0, "larger": 1, "smaller": -1}
_FAMILY_NOTES = {
    "max-t": "Intervals and p-values hold for {} comparisons together (max-t).",
    "bonferroni": "Intervals and p-values hold for {} comparisons together (Bonferroni).",
    "holm": "For {} comparisons together, the p-values are Holm's and the intervals Bonferroni's.",
}


def no_effect(kind: str) -> float:
    """Return what a comparison of this kind is if the two sides are alike."""
    return {"difference": 0.0, "latent_shift": 0.0, "probabilistic_index": 0.5}.get(kind, 1.0)


@dataclass(frozen=True)
class Tests:
    """The arguments of ``pairwise`` that say how to compare, checked.

    ``side`` is 1 if the alternative is larger, -1 if smaller, and 0 if either.
    """

    kind: str
    adjust: str | None
    alpha: float
    margin: float | None
    side: int

    @classmethod
    def read(
        cls, kind: str, adjust: str | None, alpha: float, margin: float | None = None,
        alternative: str = "two-sided",
    ) -> Tests:  # fmt: skip
        """Check all but the kind, whose choices depend on the quantity."""
        options.check_fraction("alpha", alpha)
        if adjust is not None:
            adjust = check_choice("adjust", adjust, multiplicity.ADJUSTMENTS)
        side = _SIDES[check_choice("alternative", alternative, _SIDES)]
        if side and alpha >= 0.5:
            raise InputError(f"A one-sided alpha must be under 0.5; it is {alpha!r}.")
        if not (margin is None or (isinstance(margin, Real) and np.isfinite(float(margin)))):
            raise InputError(f"margin must be one number; it is {margin!r}.")
        return cls(str(kind).lower(), adjust, alpha, margin, side)

    @property
    def words(self) -> str:
        """The kind, within a sentence."""
        return self.kind.replace("_", " ")

    @property
    def no_effect(self) -> float:
        """The `no_effect` of this kind."""
        return no_effect(self.kind)

    @property
    def is_ratio(self) -> bool:
        """Whether it is a ratio of any sort."""
        return self.no_effect == 1

    def table(self, estimates: Estimates, scale: Scale, index: pd.Index) -> Table:
        """Test estimates on a scale on which no effect is 0, and carry them back from it."""
        null = 0.0 if self.margin is None else float(scale.carried(np.array(self.margin, float))[0])
        if np.isnan(null):
            low, high = scale.range
            allowed = f"between {low:g} and {high:g}" if np.isfinite(high) else f"over {low:g}"
            raise InputError(
                f"margin is the {self.words} to test against, so it must be {allowed}; it is "
                f"{self.margin:g}."
            )
        table = Table(estimates.columns(self.alpha, scale, self.adjust, null, self.side), index)
        tested = self._hypothesis(float(scale.back(np.array(null))))
        table.footnotes = (*tested, *self.family_note(int((estimates.errors.se > 0).sum())))
        return table

    def family_note(self, count: int) -> Iterator[str]:
        """Say how the intervals allow for this many comparisons, if they do."""
        if self.adjust and count > 1:
            yield _FAMILY_NOTES[self.adjust].format("both" if count == 2 else f"all {count}")

    def _hypothesis(self, value: float) -> Iterator[str]:
        if self.side:
            null, other = ("at most", "larger") if self.side > 0 else ("at least", "smaller")
            yield (
                f"Tests and intervals are one-sided. A small P is evidence against the "
                f"{self.words} being {null} {value:.6g}, and for its being {other}."
            )
        elif self.margin is not None:
            yield f"The tests are two-sided, of the {self.words} being {value:.6g}."
