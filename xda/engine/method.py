"""What every method is to `analyze` and to `cycle`."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xda.engine.blocks.variable import COUNTS
from xda.engine.moments import LOG_WEIGHT, log_weights
from xda.engine.observed.innovations import compare, report
from xda.engine.request import Request
from xda.engine.step import Outcome, Outcomes, Step, Steps
from xda.engine.window import Window
from xda.errors import SettingsError, StateError
from xda.grid.components import Components, naming_component
from xda.grid.units import split_amount
from xda.obs.status import Status
from xda.settings import Settings, describe

# By component: the "ensemble" to forecast, and whatever else its method carries.
Checkpoint: TypeAlias = dict[str, dict[str, xr.Dataset]]


class Method(Settings):
    """An assimilation method: a frozen dataclass of settings, and the analysis that they define.

    Most define only `assimilate`, which analyses one component. One that treats the components of
    a tree together defines `assimilate_all`, and one that runs the model itself defines `advance`.
    """

    @property
    def unsupported(self) -> Collection[str]:
        """The keyword arguments of `analyze` that it cannot honour, and so refuses."""
        return ()

    @property
    def respects_weights(self) -> bool:
        """Whether it honours a prior's unequal `log_weight`. If not, it is never given one."""
        return False

    @property
    def selects_members(self) -> bool:
        """Whether it weighs or copies whole members, in all components at once."""
        return False

    @property
    def runs_model(self) -> bool:
        """Whether its cycle is more than one forecast and then `assimilate_all`."""
        return type(self).advance is not Method.advance

    def ensemble_filter(self, component: str) -> Any:
        """The TransformMethod that updates a component's members, if there is one."""
        return None

    def for_component(self, name: str) -> "Method | None":
        """The method of one component; None if that is left as it is."""
        return self

    def joined(self, methods: Mapping[str, "Method"]) -> "Method | None":
        """One method that stands for those of all components, or None if they differ too much."""
        return self if same_settings(methods.values()) else None

    def check(self, request: Request) -> None:
        """Refuse what it cannot honour, before anything is read or forecast."""
        for name, state in request.states.items():
            method = self.for_component(name)
            if method is None or (name in request.idle and not method.selects_members):
                continue
            with naming_component(name):
                method._check_component(request, name, state)

    def assimilate(self, step: Step) -> Outcome:
        raise NotImplementedError

    def assimilate_all(self, steps: Steps) -> Outcomes:
        """By default the coupling is weak: each component sees only its own observations."""
        outcomes = {}
        for name, step in steps.items():
            method = None if step.idle else self.for_component(name)
            with naming_component(name):
                outcomes[name] = unchanged(step) if method is None else method.assimilate(step)
        return outcomes

    def begin(self, window: Window, initial: Components) -> Checkpoint:
        """A run's first checkpoint."""
        return {name: {"ensemble": state} for name, state in initial.items()}

    def advance(self, window: Window, states: Components) -> tuple[Steps, Outcomes]:
        """One cycle, from the states at the window's start."""
        steps = window.steps(window.forecast(states))
        return steps, self.assimilate_all(steps)

    def _check_duration(self, name: str) -> None:
        """Refuse a setting that is neither None nor a length of time, such as "6 h"."""
        value = getattr(self, name)
        if value is not None and not 0 < split_amount(value)[0] < np.inf:
            raise self._refuse(name, "a positive length of time")

    def _check_component(self, request: Request, name: str, state: xr.Dataset) -> None:
        title = type(self).__name__
        for option in self.unsupported:
            if request.options[name].is_given(option):
                raise SettingsError(f"{title} does not support {option}=. Leave it out.")
        if (inner := self.ensemble_filter(name)) is not None:
            inner.require_room(state)
        if not self.respects_weights and log_weights(state) is not None:
            raise StateError(
                f"{title} would ignore the members' unequal {LOG_WEIGHT}. Resample "
                "them first, as ParticleFilter(threshold=1) does, or drop that coordinate."
            )


def require_method(method: object) -> Method:
    if not isinstance(method, Method):
        raise SettingsError(
            f"The method must be one such as xda.LETKF(...) or xda.ETKF(), not {method!r}."
        )
    return method


def same_settings(methods: Iterable[Method], apart_from: Collection[str] = ()) -> bool:
    first, *others = (
        {key: value for key, value in describe(method, False).items() if key not in apart_from}
        for method in methods
    )
    return all(other == first for other in others)


def unchanged(step: Step) -> Outcome:
    """The prior as it is. Every observation is scored, and flagged as passive."""
    samples = step.observe()
    results = report(step, compare(step, samples), samples)
    status = results["status"]
    results["status"] = np.where(status == 0, np.int8(Status.PASSIVE), status)
    counts = np.zeros((len(step.setup.fields), len(COUNTS)), int)
    companions = [companion.arrays for companion in step.companions]
    return Outcome(step.prior, results, counts, companions=companions)
