"""What the methods share that build a cycle around another method's analysis."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xda.covariance.inflation import AdaptiveInflation, Inflation
from xda.engine.blocks.update import in_every_block, update_state
from xda.engine.blocks.variable import Block
from xda.engine.inflation.resolved import ResolvedInflation
from xda.engine.method import Checkpoint, Method
from xda.engine.request import Request
from xda.engine.step import Companion, Outcome, Outcomes, Step, Steps
from xda.engine.transform.method import TransformMethod, require_filter
from xda.engine.window import Window
from xda.errors import SettingsError
from xda.grid.components import SOLE, Components, member_labels
from xda.grid.layout import Arrays


class Wrapper(Method):
    """Subclasses define `run`, on the whole state, since that is what the model advances."""

    method: Method

    @property
    def unsupported(self) -> Collection[str]:
        return self.method.unsupported

    def ensemble_filter(self, component: str) -> Any:
        return self.method.ensemble_filter(component)

    def for_component(self, name: str) -> Method | None:
        return self.method.for_component(name) and self

    def check(self, request: Request) -> None:
        super().check(request)
        self.method.check(request)

    def check_among(self, methods: Mapping[str, Method]) -> None:
        """Refuse the methods of a `Coupled`'s components, if one cycle cannot serve them all."""

    def assimilate(self, step: Step) -> Outcome:
        raise SettingsError(
            f"{type(self).__name__} needs the earlier states of a run. Use it in xda.cycle, or "
            f"give analyze the {type(self.method).__name__} alone."
        )

    def begin(self, window: Window, initial: Components) -> Checkpoint:
        return self.method.begin(window, initial)

    def advance(self, window: Window, states: Components) -> tuple[Steps, Outcomes]:
        return self.run(window, states, self.method, dict.fromkeys(states, self))

    def run(
        self, window: Window, states: Components, inner: Method, wrappers: Mapping[str, Any]
    ) -> tuple[Steps, Outcomes]:
        """One cycle. `inner` analyses the whole state; `wrappers` are those of some components."""
        raise NotImplementedError

    def _filters(self) -> list[TransformMethod]:
        """The ensemble Kalman filters inside, since only their weights can be reused."""
        each = getattr(self.method, "analysing", {SOLE: self.method})
        return [require_filter(self, method) for method in each.values()]


def is_analysed(step: Step, method: Method) -> bool:
    return not step.idle and method.for_component(step.component) is not None


def assimilate_with(
    method: Method, steps: Steps, companions: Mapping[str, Sequence[Companion]]
) -> Outcomes:
    """The analysis, and in each outcome what its weights make of other ensembles."""
    return method.assimilate_all(
        {name: replace(step, companions=companions.get(name, ())) for name, step in steps.items()}
    )


def has_members(state: xr.Dataset, step: Step) -> bool:
    """Whether another run of the model has kept every member of the step's prior."""
    return bool(np.isin(member_labels(step.prior.dataset), member_labels(state)).all())


def resolved_inflations(step: Step, method: TransformMethod) -> tuple[Inflation, ...]:
    """A filter's inflations as its state gets them, with the same noise and adaptive factors."""
    adaptive = any(isinstance(each, AdaptiveInflation) for each in method.inflations)
    reach = method.reach(step) if adaptive else None
    return ResolvedInflation(step, method.inflations, method.seed, reach).on_state


def unweighted(step: Step, ensemble: Companion, method: TransformMethod | None = None) -> Arrays:
    """An ensemble after its own inflations and the rotation of `method`, and no analysis."""
    rotation = method.rotation(step) if method else None
    if rotation is None and not ensemble.inflations:
        return ensemble.arrays
    return update_state(step, ensemble, in_every_block(step, _leave), rotation=rotation).state


def _leave(block: Block) -> None:
    pass
