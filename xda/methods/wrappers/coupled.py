"""Analysing a tree of components: each by its own method, weakly or strongly coupled."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

from xda.covariance.inflation import AdaptiveInflation
from xda.engine.method import Checkpoint, Method
from xda.engine.request import Request
from xda.engine.step import Outcomes, Steps
from xda.engine.transform.method import TransformMethod
from xda.engine.transform.strong_coupling import assimilate_coupled
from xda.engine.window import Window
from xda.errors import SettingsError, StateError, suggest
from xda.grid.components import SOLE, Components, require_same_members
from xda.methods.wrappers.base import Wrapper
from xda.settings import names


@dataclass(frozen=True)
class Coupled(Method):
    """A method for each component of a `DataTree`.

    Args:
        methods: By component. With None or False, one is left as it is and only scored.
        strong: With False, each component sees only its own observations. With True, it sees all.
            A mapping such as `{"atmosphere": ["ocean"]}` lets the observations of each key also
            update the components listed. Those must use an ensemble Kalman filter or `LocalPF`.
    """

    methods: Mapping[str, Method | Literal[False] | None]
    strong: bool | Mapping[str, Sequence[str]] = False

    def __post_init__(self) -> None:
        if not isinstance(self.methods, Mapping) or not all(
            method is None or method is False or _is_plain(method)
            for method in self.methods.values()
        ):
            raise self._refuse("methods", "a mapping such as {'ocean': xda.LETKF(...)}")
        if not isinstance(self.strong, bool | Mapping):
            raise self._refuse("strong", "True, False, or a mapping from components to lists")
        self._check_strong_names()
        _ = self._joint, self._unwrapped  # each refuses what has no meaning
        if self._joint is None and self._unwrapped is None:
            for name, method in self.analysing.items():
                if self.sources(name):
                    _require_takes_others(name, method)

    @cached_property
    def analysing(self) -> dict[str, Method]:
        """The methods of the components that have one."""
        return {name: method for name, method in self.methods.items() if method}

    @property
    def selects_members(self) -> bool:
        return any(method.selects_members for method in self.analysing.values())

    @property
    def runs_model(self) -> bool:
        return any(method.runs_model for method in self.analysing.values())

    def for_component(self, name: str) -> Method | None:
        return self.analysing.get(name)

    def ensemble_filter(self, component: str) -> Any:
        method = self.for_component(component)
        return method and method.ensemble_filter(component)

    def sources(self, name: str) -> list[str]:
        """The other components whose observations update this one."""
        others, strong = [other for other in self.methods if other != name], self.strong
        if isinstance(strong, bool):
            return others if strong else []
        return [other for other in others if name in names(strong.get(other, ()))]

    def check(self, request: Request) -> None:
        if SOLE in request.states:
            raise StateError(
                "Coupled needs a DataTree with a child for each component, as from "
                "xr.DataTree.from_dict({'ocean': ..., 'atmosphere': ...})."
            )
        if self.methods.keys() != request.states.keys():
            raise SettingsError(
                f"Coupled has methods for {', '.join(self.methods)}, but the components are "
                f"{', '.join(request.states)}. Give each one a method, or None."
            )
        if self._joint is not None:
            self._joint.check(request)
            return
        super().check(request)
        if self._unwrapped is not None:
            self._unwrapped.check(request)
        for name in self.analysing.keys() - request.idle:
            linked = {each: request.states[each] for each in (name, *self.sources(name))}
            require_same_members(linked, "Strong coupling")

    def assimilate_all(self, steps: Steps) -> Outcomes:
        if self._joint is not None:
            return self._joint.assimilate_all(steps)
        if self._unwrapped is not None or not self.strong:
            return super().assimilate_all(steps)  # in which a wrapper asks for a run
        methods = {name: self.for_component(name) for name in steps}
        sources = {n: self.sources(n) if methods[n] and not steps[n].idle else [] for n in steps}
        return assimilate_coupled(steps, methods, sources)

    def begin(self, window: Window, initial: Components) -> Checkpoint:
        if method := self._joint or self._unwrapped:
            return method.begin(window, initial)
        for name, method in self.analysing.items():
            if method.runs_model:
                raise SettingsError(
                    f"{type(method).__name__} runs the model itself, which cannot advance {name!r} "
                    "without the other components. Use a method such as LETKF or Var3D."
                )
        return super().begin(window, initial)

    def advance(self, window: Window, states: Components) -> tuple[Steps, Outcomes]:
        if self._joint is not None:
            return self._joint.advance(window, states)
        if self._unwrapped is not None:
            first = next(iter(self._wrappers.values()))
            return first.run(window, states, self._unwrapped, self._wrappers)
        return super().advance(window, states)

    @cached_property
    def _joint(self) -> Method | None:
        """The one method that treats the whole tree: its only component's, or a particle filter."""
        if len(self.methods) == len(self.analysing) == 1:
            return next(iter(self.analysing.values()))
        if not self.selects_members:
            return None
        first = next(method for method in self.analysing.values() if method.selects_members)
        all_see_all = all(len(self.sources(n)) == len(self.methods) - 1 for n in self.methods)
        joined = first.joined(self.analysing)
        if joined is None or len(self.analysing) < len(self.methods) or not all_see_all:
            raise SettingsError(
                f"{type(first).__name__} weighs and resamples whole members, never those of one "
                "component apart from those of the others. Give it for the whole tree, or alike "
                "for every component with strong=True."
            )
        return joined

    @cached_property
    def _wrappers(self) -> dict[str, Wrapper]:
        return {name: each for name, each in self.analysing.items() if isinstance(each, Wrapper)}

    @cached_property
    def _unwrapped(self) -> "Coupled | None":
        """The methods inside the components' wrappers, whose one cycle goes around them all."""
        if not self._wrappers or self._joint is not None:
            return None
        first, *others = self._wrappers.values()
        for other in others:
            if type(other) is not type(first):
                raise SettingsError(
                    f"{type(first).__name__} and {type(other).__name__} each decide how the whole "
                    "coupled model is run, so they cannot serve two components. Put one of them "
                    "around the Coupled."
                )
        first.check_among(self.analysing)
        inner = {name: wrapper.method for name, wrapper in self._wrappers.items()}
        return Coupled({**self.methods, **inner}, self.strong)

    def _check_strong_names(self) -> None:
        if isinstance(self.strong, bool):
            return
        for source, others in self.strong.items():
            for name in (source, *names(others)):
                if name not in self.methods:
                    hint = suggest(name, self.methods)
                    raise SettingsError(f"Coupled: strong names {name!r}, with no method. {hint}")


def _is_plain(method: object) -> bool:
    return isinstance(method, Method) and not isinstance(method, Coupled)


def _require_takes_others(name: str, method: Method) -> None:
    if not isinstance(method, TransformMethod):
        raise SettingsError(
            f"{type(method).__name__} cannot update {name!r} from another component's "
            "observations. Use an ensemble Kalman filter such as LETKF, or name pairs in `strong`."
        )
    if any(isinstance(each, AdaptiveInflation) for each in method.inflations):
        raise SettingsError(
            f"AdaptiveInflation would blame {name!r} for the misfit of another component. Use "
            "RTPS there, or choose pairs in `strong`."
        )
