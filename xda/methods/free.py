"""No assimilation: the baseline that any method has to beat."""

from dataclasses import dataclass

import numpy as np

from xda.engine.blocks.values import COUNTS
from xda.engine.method import Method, Outcome
from xda.engine.observed.innovations import compare, report
from xda.engine.step import Step
from xda.obs.status import Status


@dataclass(frozen=True)
class FreeRun(Method):
    """Leave the state as it is. Every observation is scored, and flagged as passive."""

    @property
    def respects_weights(self) -> bool:
        return True

    def assimilate(self, step: Step) -> Outcome:
        samples = step.plan.run(step.tasks, (step.trajectory or step).prior, step.table)
        results = report(step, compare(step, samples, None), samples)
        status = results["status"]
        results["status"] = np.where(status == 0, np.int8(Status.PASSIVE), status)
        return Outcome(step.prior, results, np.zeros((len(step.setup.fields), len(COUNTS)), int))
