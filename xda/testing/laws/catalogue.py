"""The exported methods, and settings for any method, drawn by the names of its fields."""

import dataclasses
import inspect
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, TypeAlias

import xarray as xr

import xda
from xda.covariance.inflation import Inflation
from xda.covariance.localization import Taper
from xda.engine.method import Method, same_settings
from xda.errors import SettingsError
from xda.methods.particle.proposal import ProposalFilter
from xda.methods.wrappers.base import Wrapper
from xda.settings import describe
from xda.testing.laws.problems import Problem

# A class, whose settings are drawn, or an instance, which keeps its own.
Subject: TypeAlias = Method | type[Method]

# Each is an option: a class with a field of that name gets this value in place of its default.
SWITCHES = {
    "rotate": True,
    "stride": 2,
    "svd": True,
    "weights": True,
    "localize": "covariance",
    "lag": 2,
    "rank": 6,
    "form": "augmented",
    "background": "forecast",
    "resampling": "residual",
    "likelihood": xda.StudentLikelihood(),
    "when": "posterior",
    "everywhere": True,
    "capped": True,
    "jitter": 0.0,
    "regularization": 0.0,
    "threshold": 0.0,
}
_OPTIONS = {
    "localization": (
        *("horizontal", "vertical", "time"),
        *("by_quantity", "by_variable", "max_observations"),
    ),
    "covariance": ("covariance", "spatial", "tapered"),
    "model_error": ("model_error",),
    "tree": ("strong", "one_way"),
}
# These fields are drawn although they have defaults.
_ALWAYS = ("localization", "inflation", "initial", "lead", "norm")
_ON_THE_GRID = ("covariance", "ensemble", "model_error")  # so an instance's own cannot serve
MODEL_ERROR = 0.5  # its standard deviation, as a share of the static ensemble's


class UndrawableError(SettingsError):
    """A class that the laws cannot build. Unlike a refusal, it is never passed over."""


@cache
def exported(base: type) -> dict[str, Any]:
    """The public classes that derive from `base`, by name."""
    public = {name: getattr(xda, name) for name in xda.__all__}  # type: ignore[attr-defined]
    return {
        name: kind
        for name, kind in public.items()
        if isinstance(kind, type) and issubclass(kind, base) and not inspect.isabstract(kind)
    }


def method_options() -> dict[str, str]:
    """The options that choose settings, and the field that each concerns."""
    by_field = _OPTIONS | {"inflation": (*exported(Inflation), "own_inflation")}
    return {option: field for field, each in by_field.items() for option in each} | {
        name: name for name in SWITCHES
    }


def pertinent(subject: Subject, options: set[str]) -> set[str]:
    """The options, without the settings for which the method has no field."""
    kinds = [subject] if isinstance(subject, type) else []
    if {"method", "methods"} & fields_of(*kinds).keys():
        kinds.append(_inner(options))
    if "inflation" in fields_of(*kinds):
        kinds += [kind for name, kind in exported(Inflation).items() if name in options]
    fields = {*fields_of(*kinds), *["covariance"] * ("variational" in fields_of(*kinds))}
    fields |= {"tree"} if "tree" in options or subject is xda.Coupled else set()
    fields |= {"covariance"} if "model_error" in fields else set()
    return options - {name for name, field in method_options().items() if field not in fields}


@cache
def inner_methods() -> list[str]:
    """The options that name what a wrapper, a hybrid or a `Coupled` holds."""
    plain = {"method", "methods"}.isdisjoint
    return [name for name, kind in exported(Method).items() if plain(fields_of(kind))]


def traits(value: Any) -> set[str]:
    """The classes in a method, their bases, and the settings that are not at their defaults."""
    found: set[str] = set()
    for part in _parts(value):
        found |= {kind.__name__ for kind in type(part).__mro__}
        found |= describe(part, digests=False).keys() - {"name", "variables"}
        if isinstance(part, Method):
            found |= {f"refuses_{option}" for option in part.unsupported}
        if getattr(part, "variables", None):
            found.add("by_variable")
        if isinstance(part, Method) and isinstance(getattr(part, "localization", None), Taper):
            found.add("horizontal")
    return found


def own_cutoff(subject: Subject) -> str | float | None:
    """An instance's horizontal cutoff, to which the problem's grid is then scaled."""
    for part in _parts(subject):
        taper = getattr(part, "horizontal", getattr(part, "localization", None))
        if isinstance(taper, Mapping):
            taper = next(iter(taper.values()))
        if isinstance(taper, Taper):
            return taper.cutoff
    return None


def build(subject: Subject, problem: Problem) -> Method:
    """The method for a problem and its options. For a tree, that may be a `Coupled` of them."""
    kind, options = subject if isinstance(subject, type) else type(subject), problem.options
    if len(problem.states) == 1:
        return _Drawing(problem, "ocean").make(subject)
    if issubclass(kind, Wrapper):
        inner = getattr(subject, "method", None) or _inner(options)
        return _Drawing(problem, "ocean").make(subject, method=build(inner, problem))
    if isinstance(subject, xda.Coupled):
        inner = next(iter(subject.analysing.values()))
        options = options | ({"strong"} if subject.strong else set())
    else:
        inner = _inner(options) if kind is xda.Coupled else subject
    each = {name: _Drawing(problem, name).make(inner) for name in problem.states}
    if (first := each["ocean"]).selects_members:
        errors = {name: getattr(own, "model_error", None) for name, own in each.items()}
        whole = first if errors["ocean"] is None else replace(first, model_error=errors)
        return xda.Coupled(dict.fromkeys(each, whole), True) if kind is xda.Coupled else whole
    strong: Any = "strong" in options or ("one_way" in options and {"ocean": list(each)})
    if kind is xda.Coupled or strong or not same_settings(each.values()):
        return xda.Coupled(each, strong)
    return first


def fields_of(*kinds: Any) -> dict[str, dataclasses.Field]:
    each = (dataclasses.fields(kind) for kind in kinds if dataclasses.is_dataclass(kind))
    return {field.name: field for fields in each for field in fields if field.init}


def _parts(value: Any) -> Iterator[Any]:
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        yield value
        value = [getattr(value, name) for name in fields_of(value)]
    if isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _parts(item)


def _inner(options: Collection[str]) -> Any:
    return getattr(xda, next((name for name in inner_methods() if name in options), "LETKF"))


@dataclass(frozen=True)
class _Drawing:
    """The settings for one component. A method named as a field gives that field's value."""

    problem: Problem
    component: str

    def make(self, subject: Any, **given: Any) -> Any:
        if not isinstance(subject, type):
            return self._fitted(subject, given)
        options, settings = self.problem.options, {}
        for name, field in fields_of(subject).items():
            required = field.default is field.default_factory is dataclasses.MISSING
            required |= name == "model_error" and issubclass(subject, ProposalFilter)
            if name in given:
                continue
            if name in SWITCHES and name in options:
                settings[name] = SWITCHES[name]
            elif name == "seed":
                settings[name] = self.problem.seed
            elif required or name in _ALWAYS or name in {*_ON_THE_GRID} & options:
                if not hasattr(self, f"_{name}"):
                    raise UndrawableError(
                        f"{subject.__name__} needs {name}=, for which the laws can draw no value. "
                        "Give it a default, or check an instance in place of the class."
                    )
                if (value := getattr(self, f"_{name}")()) is not None:
                    settings[name] = value
        return subject(**settings | given)

    def _fitted(self, method: Any, given: dict[str, Any]) -> Any:
        """An instance, with the problem's covariances, and its seed moved by the problem's."""
        changes = {}
        for name in fields_of(method).keys() - given.keys():
            value = getattr(method, name)
            if name in _ON_THE_GRID and value is not None:
                changes[name] = getattr(self, f"_{name}")()
            elif name == "seed" and value is not None:
                changes[name] = value + self.problem.seed
            elif isinstance(value, Method):
                changes[name] = self._fitted(value, {})
        return replace(method, **changes | given) if changes | given else method

    def _localization(self) -> Any:
        problem, parts = self.problem, dict[str, Any]()
        options, names = problem.options, self._names()
        if "horizontal" in options:
            parts["horizontal"] = taper = xda.GaspariCohn(problem.distance(1))
            if "by_quantity" in options:
                shorter = xda.GaspariCohn(problem.distance(0.7))
                has_twin = any("twin" in state for state in problem.states.values())
                alike = ("ssh", "twin") if has_twin else ("ssh",)
                parts["horizontal"] = dict.fromkeys(alike, shorter) | {"default": taper}
        if "vertical" in options:
            parts["vertical"] = xda.GaspariCohn("140 m")
        if "time" in options:
            parts["time"] = xda.GaspariCohn("6 h")
        if "max_observations" in options:
            parts["max_observations"] = 3
        if "by_variable" in options:
            quantities = map(str, set(problem.obs["quantity"].values))
            rest = [name for name in names if name != "twin"]
            own = {"ssh": ["ssh", "gain"], "twin": ["twin"]}
            parts["variables"] = {
                quantity: [name for name in own.get(quantity, rest) if name in names]
                for quantity in sorted(quantities)
            }
        return xda.Localization(**parts) if parts else None

    def _inflation(self) -> Any:
        options = self.problem.options
        chosen = [self.make(kind) for name, kind in exported(Inflation).items() if name in options]
        if chosen and "own_inflation" in options and "temp" in self._names():
            return {"temp": xda.RTPS(0.3), "default": chosen}
        return chosen or None

    def _factor(self) -> float:
        return 1.2

    def _alpha(self) -> float:
        return 0.6

    def _initial(self) -> Any:
        """Above 1, or a single analysis would not be inflated. The long run keeps the default."""
        if learnt := self.problem.learnt:
            state = self.problem.states[self.component]
            return xr.Dataset({name: field for name, field in learnt.items() if name in state})
        return 1.3 if self.problem.windows <= 2 else None

    def _lead(self) -> int:
        return 1

    def _norm(self) -> dict[str, float]:
        spreads = self.problem.spreads
        return {
            name: spreads[name] ** -2 for name in ("temp", "ssh", "wind") if name in self._names()
        }

    def _noise(self) -> dict[str, float]:
        return self._spreads(0.3)

    def _std(self) -> dict[str, float]:
        return self._spreads(0.9)

    def _ensemble(self) -> Any:
        return self.problem.samples[self.component]

    def _covariance(self, share: float = 1.0) -> Any:
        problem = self.problem
        if "spatial" in problem.options:
            return xda.SpatialCovariance(self._spreads(share), problem.distance(0.4), "80 m")
        taper = xda.GaspariCohn(problem.distance(1)) if "tapered" in problem.options else None
        samples = self._ensemble()
        return xda.EnsembleCovariance(samples if share == 1 else samples * share, taper)

    def _model_error(self) -> Any:
        return self._covariance(MODEL_ERROR)

    def _method(self) -> Method:
        return self.make(_inner(self.problem.options))

    def _variational(self) -> Method:
        return self.make(xda.Var3D)

    def _names(self) -> list[str]:
        """The component's variables that are analysed."""
        names = list(map(str, self.problem.states[self.component].data_vars))
        return [name for name in names if name in self.problem.keywords.get("variables", names)]

    def _spreads(self, share: float) -> dict[str, float]:
        logs, spreads = self.problem.keywords.get("log", ()), self.problem.spreads
        return {name: share * (0.2 if name in logs else spreads[name]) for name in self._names()}
