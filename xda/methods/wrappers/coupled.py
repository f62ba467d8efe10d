"""Analysing a tree of components: each by its own method, weakly or strongly coupled."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import xarray as xr

from xda.covariance.varying_inflation import AdaptiveInflation, AdditiveInflation
from xda.engine.method import Method, Outcome
from xda.engine.routing import Routing
from xda.engine.step import Step
from xda.engine.transform.method import TransformMethod
from xda.engine.transform.strong_coupling import borrowing, lend
from xda.engine.window import Window
from xda.errors import SettingsError, StateError, suggest
from xda.grid.components import naming_component, require_same_members
from xda.grid.layout import Array
from xda.methods.free import FreeRun
from xda.methods.particle.local_pf import LocalPF
from xda.obs.table import Table
from xda.settings import names


@dataclass(frozen=True)
class Coupled(Method):
    """A method for each component of a `DataTree`.

    Args:
        methods: By component. With None or False, one is left as it is and only scored.
        strong: With False, each component sees only its own observations. With True, it sees all.
            A mapping such as `{"atmosphere": ["ocean"]}` lets the observations of each key also
            update the components listed. Those must use an ensemble Kalman filter.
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
        for lender, others in self.strong.items() if isinstance(self.strong, Mapping) else ():
            for name in (lender, *names(others)):
                if name not in self.methods:
                    hint = suggest(name, self.methods)
                    raise SettingsError(f"Coupled: strong names {name!r}, with no method. {hint}")
        for name, method in self.methods.items():
            if method and self.lenders(name):
                _check_borrower(name, method)
        if len(self.methods) > 1:
            self._check_members_stay_paired()

    def lenders(self, name: str) -> list[str]:
        """The other components whose observations update this one."""
        others, strong = [other for other in self.methods if other != name], self.strong
        if isinstance(strong, bool):
            return others if strong else []
        return [other for other in others if name in names(strong.get(other, ()))]

    def begin(self, window: Window, initial: xr.Dataset) -> dict[str, xr.Dataset]:
        raise _not_a_tree()

    def assimilate(self, step: Step) -> Outcome:
        raise _not_a_tree()

    def _check_members_stay_paired(self) -> None:
        seeds: dict[int, str] = {}
        for name, method in self.methods.items():
            if _reorders_members(method):
                raise SettingsError(
                    f"{type(method).__name__} would rotate, weigh or resample the members of "
                    f"{name!r} apart from those of other components. Use an ensemble Kalman "
                    "filter without rotate=True."
                )
            if not isinstance(method, TransformMethod):
                continue
            for each in method.inflations:
                if isinstance(each, AdditiveInflation):
                    seed = method.seed if each.seed is None else each.seed
                    if seeds.setdefault(seed, name) != name:
                        raise SettingsError(
                            f"{seeds[seed]!r} and {name!r} would draw the same noise. In "
                            "xda.Coupled, give each AdditiveInflation a seed of its own."
                        )


class Together:
    """The methods of a tree's components, resolved against it."""

    def __init__(self, method: Method, parts: Mapping[str, xr.Dataset], routing: Routing) -> None:
        coupled = method if isinstance(method, Coupled) else Coupled(dict.fromkeys(parts, method))
        if coupled.methods.keys() != parts.keys():
            raise SettingsError(
                f"Coupled has methods for {', '.join(coupled.methods)}, but the components are "
                f"{', '.join(parts)}. Give each one a method, or None."
            )
        self.methods: dict[str, Method] = {
            name: FreeRun() if name in routing.idle else coupled.methods[name] or FreeRun()
            for name in parts
        }
        self._lenders = {
            name: [] if isinstance(own, FreeRun) else coupled.lenders(name)
            for name, own in self.methods.items()
        }
        for name, lenders in self._lenders.items():
            require_same_members({n: parts[n] for n in (name, *lenders)}, "Strong coupling")

    def assimilate(
        self, steps: Mapping[str, Step], table: Table, rows: Mapping[str, np.ndarray]
    ) -> tuple[dict[str, Outcome], dict[str, Array]]:
        """Each component's outcome, and the result columns of the whole table."""
        wanted = {name for lenders in self._lenders.values() for name in lenders}
        lazy = next((step.tasks for step in steps.values() if step.tasks.lazy), None)
        for name, step in steps.items():
            if lazy and (name in wanted or self._lenders[name]):  # their tasks refer to each other
                step.tasks = (step.trajectory or step).tasks = lazy
        loans = {}
        for name, step in steps.items():
            if name in wanted and step.plan.pieces:
                with naming_component(name):
                    loans[name] = lend(name, step, self.methods[name], rows[name])
        outcomes, seen = {}, dict(rows)
        for name, step in steps.items():
            method = self.methods[name]
            with naming_component(name):
                if borrowed := [loans[other] for other in self._lenders[name] if other in loans]:
                    assert isinstance(method, TransformMethod)
                    step, seen[name] = borrowing(step, method, table, rows[name], borrowed)
                outcomes[name] = method.assimilate(step)
        return outcomes, _results(outcomes, rows, seen)


def in_table_order(columns: Sequence[Array], rows: Sequence[np.ndarray]) -> Array:
    """One array from those of each component, whose first axes hold these rows of the table."""
    return np.concatenate(columns)[np.argsort(np.concatenate(rows))]


def _results(
    outcomes: Mapping[str, Outcome], rows: Mapping[str, np.ndarray], seen: Mapping[str, np.ndarray]
) -> dict[str, Array]:
    """An observation is reported by its own component, and is used if any component used it."""
    results = {}
    for key in dict.fromkeys(key for outcome in outcomes.values() for key in outcome.results):
        columns = [
            outcome.results[key][np.searchsorted(seen[name], rows[name])]
            if key in outcome.results
            else np.full(len(rows[name]), np.nan)
            for name, outcome in outcomes.items()
        ]
        results[key] = in_table_order(columns, list(rows.values()))
    size = len(results["status"])
    for name, outcome in outcomes.items():
        if len(seen[name]) > len(rows[name]):
            rest = np.setdiff1d(np.arange(size), seen[name], assume_unique=True)
            used = [outcome.results["status"] == 0, np.zeros(len(rest), bool)]
            anywhere = in_table_order(used, [seen[name], rest])
            results["status"] = np.where(anywhere, np.int8(0), results["status"])
    return results


def _is_plain(method: object) -> bool:
    return isinstance(method, Method) and not isinstance(method, Coupled)


def _reorders_members(method: object) -> bool:
    if not isinstance(method, Method) or isinstance(method, FreeRun):
        return False
    if method.respects_weights or isinstance(method, LocalPF) or getattr(method, "rotate", False):
        return True
    return _reorders_members(getattr(method, "inner", None))


def _check_borrower(name: str, method: Method) -> None:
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


def _not_a_tree() -> StateError:
    return StateError(
        "Coupled needs a DataTree with a child for each component, as from "
        "xr.DataTree.from_dict({'ocean': ..., 'atmosphere': ...})."
    )
