"""The covariates of a fit to the living and of a model of survival, as those of one model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cpmgee.arrays import Array
from cpmgee.design import columns as tidying
from cpmgee.design.clock import Clock
from cpmgee.design.covariates import Covariates, DesignRows
from cpmgee.design.follow_up import FollowUp
from cpmgee.design.frame import Frame
from cpmgee.design.strata import Strata
from cpmgee.exceptions import InputError


@dataclass(frozen=True, kw_only=True)
class JoinedRows(DesignRows):
    """Rows among the living, and for the complete ones what the model of survival needs.

    Attributes
    ----------
    times : (complete,)
    mortal : (complete,) bool
        False in a stratum that had no deaths, where the rest is 0.
    survival_exog, survival_stratum
    """

    times: Array
    mortal: Array
    survival_exog: Array
    survival_stratum: Array

    def picked(self, index: pd.Index, complete: Array, rows: slice | Array) -> JoinedRows:
        """Return some of the complete rows, under other labels."""
        own = {one.name: getattr(self, one.name) for one in fields(self)[2:]}
        own = {name: None if one is None else one[rows] for name, one in own.items()}
        return replace(self, index=index, complete=complete, **own)


@dataclass(frozen=True, kw_only=True)
class JoinedCovariates(Covariates):
    """The covariates of the ``living``, with the time and the variables of ``survival`` too."""

    living: Covariates
    survival: Covariates | None
    study: FollowUp
    clock: Clock

    @classmethod
    def of(
        cls, living: Covariates, survival: Covariates | None, study: FollowUp, clock: Clock
    ) -> JoinedCovariates:
        """Join them. A study with no deaths has no model of survival."""
        given = {one.name: getattr(living, one.name) for one in fields(Covariates)}
        return cls(**given, living=living, survival=survival, study=study, clock=clock)

    @cached_property
    def variables(self) -> Mapping[str, pd.Series]:
        """Those of the living at their visits, and the rest once for each patient."""
        others = {name: self.study.columns[name] for name in self.study.variables}
        others[self.clock.name] = self.clock.column
        own = dict(self.living.variables)
        return own | {name: one for name, one in others.items() if name not in own}

    def is_discrete(self, name: str) -> bool:
        """Say whether either model treats a variable as categories."""
        if name == self.study.strata or super().is_discrete(name):
            return True
        survival = self.survival
        return bool(survival and name in survival.variables and survival.is_discrete(name))

    def reference(self, name: str) -> Any:
        """Return a discrete variable's reference: among the living, if their model has it."""
        if self.survival and name in self.survival.variables.keys() - self.living.variables.keys():
            return self.survival.reference(name)
        return super().reference(name)

    def design_rows(self, new: Any, offset: Any = None) -> JoinedRows:
        """Build both designs at new rows, and refuse a time past the last follow-up."""
        living, frame = self.living.design_rows(new, offset), Frame(self._as_table(new), "new")
        times = self.clock.read(frame.column(self.clock.name, "time"))
        stratum = np.zeros(len(frame), np.intp)
        if name := self.study.strata:
            stratum = Strata(name, self.study.stratum[1]).find(frame.column(name, "prediction"))
        complete = living.complete & ~np.isnan(times) & (stratum >= 0)
        self._check_followed(times[complete], stratum[complete])
        mortal, exog = complete & self.study.has_deaths[stratum], np.zeros((len(frame), 0))
        fitted, survival = np.zeros(len(frame), np.intp), self.survival
        if survival:
            rows, exog = np.flatnonzero(mortal), np.zeros((len(frame), survival.exog.shape[1]))
            if len(rows):
                own = {
                    k: tidying.take(frame.column(k, "prediction"), rows) for k in survival.variables
                }
                found = survival.design_rows(pd.DataFrame(own, pd.RangeIndex(len(rows))))
                complete[rows], rows = found.complete, rows[found.complete]
                exog[rows], fitted[rows] = found.exog, 0 if found.stratum is None else found.stratum
        return JoinedRows(
            **vars(
                living.picked(living.index, complete, np.flatnonzero(complete[living.complete]))
            ),
            times=times[complete],
            mortal=mortal[complete],
            survival_exog=exog[complete],
            survival_stratum=fitted[complete],
        )

    @cached_property
    def last_follow_up(self) -> Array:
        """The last time at which anyone was followed, in each stratum of survival."""
        return pd.Series(self.study.end).groupby(self.study.stratum[0]).max().to_numpy()

    def _check_followed(self, times: Array, stratum: Array) -> None:
        last = self.last_follow_up[stratum]
        if (late := times - last > 1e-9 * np.abs(last)).any():
            row, name = late.argmax(), self.study.strata
            where = f" where {name} is {self.study.stratum[1][stratum[row]]}" if name else ""
            raise InputError(
                f"Time {times[row]:g} is past the last follow-up{where}, at {last[row]:g}, so the "
                "data say nothing of who is alive then. Choose an earlier time."
            )
