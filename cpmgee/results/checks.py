"""What the tests of a model return."""

from __future__ import annotations

from cpmgee.questions.checks.agreement import WorkingCorrelationTest as WorkingCorrelationTest
from cpmgee.questions.checks.proportional_odds import ProportionalOddsTest as ProportionalOddsTest
