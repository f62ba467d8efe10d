"""No assimilation: the baseline that any method has to beat."""

from dataclasses import dataclass

from xda.engine.method import Method, unchanged
from xda.engine.step import Outcome, Step


@dataclass(frozen=True)
class FreeRun(Method):
    """Leave the state as it is. Every observation is scored, and flagged as passive."""

    respects_weights = True

    def assimilate(self, step: Step) -> Outcome:
        return unchanged(step)
