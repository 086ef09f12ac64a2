"""The names under which tables and figures show variables, their values and the slopes."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

from cpmgee.design.roster import Roster
from cpmgee.exceptions import InputError
from cpmgee.fits.protocol import Fitted
from cpmgee.formats.text import heading as titled
from cpmgee.formats.text import short
from cpmgee.questions.averages.population import Whom
from cpmgee.questions.predictions.levels import DEAD_LABEL
from cpmgee.questions.predictions.targets import Target
from cpmgee.questions.slopes.changes import Change
from cpmgee.questions.slopes.effects import Effect
from cpmgee.questions.slopes.names import FactorName, SlopeName


class Labels:
    """A user's ``labels=``: text for a name, for a pair (name, value), or for a category."""

    def __init__(self, given: Mapping[Any, Any] | None = None) -> None:
        if not (given is None or isinstance(given, Mapping)):
            raise InputError(
                'labels must be a dict, such as {"age": "Age (years)", ("trt", 1): "Drug"}; it is '
                f"{given!r}."
            )
        self._given = dict(given or {})
        if odd := [key for key, text in self._given.items() if isinstance(text, Mapping)]:
            raise InputError(
                f"A label is text. Name each value of {odd[0]!r} by a pair: ({odd[0]!r}, value)."
            )

    def name(self, name: Any) -> str:
        """Return the label of a variable."""
        return str(self._given.get(name, name))

    def names_value(self, name: str, value: Any) -> bool:
        """Say whether a variable's value has a label of its own."""
        return self._of_value(name, value) is not None

    def value(self, name: str, value: Any) -> str:
        """Return the label of a variable's value."""
        return self._of_value(name, value) or short(value)

    def settings(self, values: Mapping[str, Any]) -> str:
        """Say which value each variable has. A value with its own label speaks for itself."""
        return ", ".join(
            self._of_value(name, one) or _equation(self.name(name), short(one))
            for name, one in values.items()
        )

    def arm(self, name: str | None, value: Any) -> str:
        """Head the column of a variable's value. Only a bare number needs the variable's name."""
        if name is None:
            return "All"
        return self.value(name, value) if isinstance(value, str) else self.settings({name: value})

    def nearness(self, reaches: Mapping[str, Any]) -> str:
        """Say how far from their variables' values some observations may lie."""
        return listed([f"{self.name(k)} \u00b1 {short(reach)}" for k, reach in reaches.items()])

    def quantity(self, fit: Fitted, target: Target, level: str = "") -> str:
        """Name a quantity for an axis or a column, with any ``level`` of its intervals."""
        subject, statistic = self.subject(fit, target), statistic_of(target)
        if target.which == "linear" or (target.which == "level" and target.column):
            text = statistic
        elif self._is_heading(fit.outcome.name) and not target.is_share_dead:
            text = f"{subject}, {statistic.lower()}"
        else:
            text = f"P({subject})" if target.is_probability else f"{statistic} of {subject}"
        return f"{text} ({level})" if level else text

    def comparison(self, fit: Fitted, target: Target, kind: str) -> str:
        """Name a kind of comparison of that quantity."""
        outcome, words = self.name(fit.outcome.name), titled(kind)
        is_heading = self._is_heading(fit.outcome.name)
        if kind in ("difference", "ratio"):
            plural = "probabilities" if target.is_probability else f"{statistic_of(target)}s"
            words += f" {'in' if kind == 'difference' else 'of'} {plural.lower()}"
            if target.which == "linear":
                return words
        elif not (kind == "odds_ratio" and target.is_probability):
            return f"{outcome}, {words.lower()}" if is_heading else f"{words} for {outcome}"
        subject = self.subject(fit, target)
        if is_heading and not target.is_share_dead:
            return f"{subject}, {words.lower()}"
        return f"{words} {'for' if kind == 'odds_ratio' else 'of'} {subject}"

    def subject(self, fit: Fitted, target: Target) -> str:
        """Name what a quantity is of: the outcome, or for a probability an event."""
        outcome = self.name(fit.outcome.name)
        if not target.is_probability or (target.which == "level" and target.column):
            return outcome
        if target.is_share_dead:
            return DEAD_LABEL
        cut = "y" if target.column else self.value(fit.outcome.name, target.shown(fit.outcome)[0])
        if target.which == "level":
            return cut if target.death and cut == DEAD_LABEL else _equation(outcome, cut)
        with_dead = (target.death > 0) == (target.which == "exceedance")
        whom = "" if not target.death else "dead or " if with_dead else "alive and "
        sign = "\u2264" if target.which == "cdf" else ">"
        return f"{whom}{outcome} {sign} {cut}"

    def counted(self, word: str, usual: str = "") -> str:
        """Return the label of what a table counts, such as "Clusters", within a sentence."""
        text = self.name(word) if word in self._given else usual or word
        return text if text[:2].isupper() else text[:1].lower() + text[1:]

    def units(self, level: str | None) -> str:
        """Do that for the innermost clusters, which have a ``level`` if they are nested."""
        if level:
            return self.counted(f"Units of {level}", f"units of {self.name(level)}")
        return self.counted("Clusters")

    def members(self, roster: Roster) -> str:
        """Name what `Roster.counts` counts."""
        return self.units(roster.level) if roster.visits else self.counted("Observations", "rows")

    def population(self, whom: Whom, given: Sequence[str] = (), held: Any = None) -> str:
        """Say whom an average is over, with the variables ``given`` each value, and those held."""
        units = self.units(whom.level)
        counted = units if whom.over == "clusters" else "rows"
        if whom.of_study:
            if whom.over == "rows":
                counted = self.counted("Observations", "visits attended" if whom.time else "rows")
            text = f"the study's {whom.size:,} {counted}"
        else:
            text = f"the {whom.size:,} {counted} of the population given"
        if whom.over == "rows":
            text += ", with their weights" if whom.weighted else ""
        else:
            text += ", each counted once"
            first = whom.time and whom.of_study
            text += f" with its {'first' if first else 'mean'} weight" if whom.weighted else ""
        if whom.planned:
            times = listed([short(one) for one in whom.planned])
            text += f", equally at {self.name(whom.time)} = {times}"
            text += ", attended or not" if whom.of_study else ""
        notes = [f"Averaged over {text}{f', at {self.settings(held)}' if held else ''}."]
        if not whom.of_study:
            notes.append("They are taken as fixed, and not as a sample.")
        if given:
            names = listed(list(map(self.name, given)))
            notes.append(f"All of them are given each value of {names} in turn.")
        if whom.unseen:
            notes.append(f"It leaves out {whom.unseen:,} more {units} that have no complete row.")
        if whom.uneven:
            notes.append(f"The {units} that have more rows count more.")
        if whom.carried:
            names = listed(list(map(self.name, whom.carried)))
            notes.append(f"A missed visit has the last {names} seen.")
        return " ".join(notes)

    def effect(self, effect: Effect) -> tuple[str, str]:
        """Return an effect's heading, with any scene, and what it is of under that heading."""
        if isinstance(of := effect.of, Change):
            start, end = (self.value(of.variable, one) for one in of.ends)
            heading = self.name(of.variable)
            words = f"{end} vs {start}" if of.step is None else f"per {short(of.step)}"
        elif isinstance(of, SlopeName):
            heading, words = self.versus(of)
        else:
            heading, words = " \u00d7 ".join(map(self.name, of)), ""
        return f"{heading}, at {self.settings(effect.scene)}" if effect.scene else heading, words

    def slope(self, slope: SlopeName) -> tuple[str, str]:
        """Return a slope's heading, and the categories that it is for."""
        if slope.name in self._given or not slope.factors:
            return self.name(slope.name), ""
        heading = " \u00d7 ".join(map(self._factor, slope.factors))
        heading = self._given.get(slope.term, f"Spread: {heading}" if slope.is_scale else heading)
        coded = (one for one in slope.factors if one.category is not None)
        return str(heading), ", ".join(self.value(str(one.variable), one.category) for one in coded)

    def reference(self, slope: SlopeName) -> str:
        """Return the category that a slope is against, or "" if it has none."""
        if slope.reference is None or not self.slope(slope)[1]:
            return ""
        return self.value(str(slope.factors[0].variable), slope.reference)

    def versus(self, slope: SlopeName) -> tuple[str, str]:
        """Do as `slope`, and name the reference too."""
        heading, category = self.slope(slope)
        return heading, " vs ".join(filter(None, [category, self.reference(slope)]))

    def _is_heading(self, name: str) -> bool:
        """Say whether a label would read badly within a phrase, as "Bilirubin (mg/dl)" would."""
        text = str(self._given.get(name, ""))
        return text[:1].isupper() or "(" in text

    def _factor(self, factor: FactorName) -> str:
        """Return the label of a factor such as ``np.log(age)``."""
        if factor.code in self._given or factor.variable:
            return self.name(factor.code if factor.code in self._given else factor.variable)
        text = re.sub(r"^I\((.*)\)$", r"\1", re.sub(r"\b(np|numpy|math)\.", "", factor.code))
        names = "|".join(map(re.escape, factor.reads)) or "$^"
        pattern = rf"""Q\(['"]({names})['"]\)|(?<![\w.])({names})\b"""
        return re.sub(pattern, lambda found: self.name(found[1] or found[2]), text)

    def _of_value(self, name: str, value: Any) -> str | None:
        found = self._given.get((name, value))
        if found is None and isinstance(value, str):
            found = self._given.get(value)
        return None if found is None else str(found)


def statistic_of(target: Target) -> str:
    """Name a quantity, without what it is of."""
    if target.which == "quantile" and not target.column:
        return "Median" if target.values[0] == 0.5 else f"{target.values[0]:g} quantile"
    if target.which == "linear":
        return "Linear predictor"  # It has no intercept, so it is no log odds.
    return "Probability" if target.is_probability else target.which.capitalize()


def _equation(name: str, value: str) -> str:
    """Write "age = 50", or for a band that has its own sign, "age > 50"."""
    return f"{name} {value}" if value.startswith(("< ", "> ", "\u2264 ")) else f"{name} = {value}"


def listed(names: list[str]) -> str:
    """Join names as a sentence does, with the middle of a long list left out."""
    if len(names) > 8:
        return f"{', '.join(names[:3])}, ..., {names[-1]}"
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
