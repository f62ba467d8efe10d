"""B = K Bu K', where K adds to each variable the part that is in balance with others."""

import graphlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from xda.covariance.models.base import Background, Covariance, Root, check_is_covariance
from xda.errors import SettingsError, UnitsError
from xda.grid.horizontal.base import Grid
from xda.grid.layout import Arrays, Field
from xda.grid.units import conversion, convertible, split_amount
from xda.grid.vector import StateVector
from xda.settings import Settings


class Link(NamedTuple):
    """The target's error gains `matrix` times the source's, both as flattened plain arrays."""

    target: Field
    source: Field
    matrix: Any  # a sparse matrix or a LinearOperator


class Balance(Settings):
    """A linear relation that gives some variables' errors from those of others."""

    @property
    def sources(self) -> dict[str, list[str]]:
        """For each variable that it changes, those that decide the change."""
        raise NotImplementedError

    def links(self, background: Background, targets: list[str]) -> Iterator[Link]:
        """Those of the `targets`, which are the analysed ones among the keys of `sources`."""
        raise NotImplementedError

    def _check_names(self, *required: str, optional: Sequence[str] = ()) -> None:
        given = [name for name in optional if getattr(self, name) is not None]
        seen = set()
        for name in (*required, *given):
            if not isinstance(value := getattr(self, name), str) or value in seen:
                raise self._refuse(name, "the name of a variable that has no other part in it")
            seen.add(value)

    def _amount(self, name: str, units: str, wanted: str) -> float:
        """A setting such as "500 hPa", in these units."""
        with suppress(UnitsError):
            number, unit = split_amount(getattr(self, name))
            if unit and number > 0:
                return number * conversion(unit, units)[0]
        raise self._refuse(name, wanted)

    def _in_units(self, field: Field, *options: str) -> tuple[str, float]:
        """Which of these units a field's are like, and the factor to them for a difference.

        Only where there is one option may the field lack units.
        """
        units = "m" if field.units == "gpm" else field.units
        if not units and len(options) == 1:
            return options[0], 1.0
        for option in options:
            if units and convertible(units, option):
                return option, conversion(units, option)[0]
        has = f"is in {units!r}" if units else "has no `units` attribute"
        raise UnitsError(
            f"{type(self).__name__}: {field.name!r} {has}. It needs units like "
            f"{' or '.join(map(repr, options))}."
        )

    def _require_one_grid(self, first: Field, *others: Field) -> None:
        for other in others:
            if not _coincide(other.grid, first.grid):
                raise SettingsError(
                    f"{type(self).__name__}: {first.name!r} and {other.name!r} must lie on the "
                    "same horizontal grid."
                )


@dataclass(frozen=True, eq=False)
class BalancedCovariance(Covariance):
    """Errors that obey physical balances, so that observing one variable corrects the others.

    Args:
        unbalanced: The covariance of what the balances leave unexplained. A variable whose `std`
            is 0 there is wholly in balance.
        balances: Any of `HydrostaticBalance`, `GeostrophicBalance` and `OceanBalance`, in any
            order. Each acts on the whole errors of its sources, balanced parts included.
    """

    unbalanced: Covariance
    balances: Balance | Sequence[Balance]

    def __post_init__(self) -> None:
        check_is_covariance(self.unbalanced, "BalancedCovariance's unbalanced")
        _ = self._order

    @cached_property
    def _balances(self) -> list[Balance]:
        given = list(self.balances) if isinstance(self.balances, Sequence) else [self.balances]
        if not given or not all(isinstance(each, Balance) for each in given):
            raise self._refuse("balances", "a list such as [xda.GeostrophicBalance('z', 'u', 'v')]")
        return given

    @cached_property
    def _order(self) -> list[str]:
        """The variables, each after those that it depends on."""
        graph: dict[str, list[str]] = {}
        for balance in self._balances:
            for target, sources in balance.sources.items():
                if twice := set(sources).intersection(graph.setdefault(target, [])):
                    raise SettingsError(
                        f"BalancedCovariance: {target!r} is balanced with {min(twice)!r} twice, "
                        "which would double its increments. Keep one of the balances."
                    )
                graph[target] += sources
        try:
            return list(graphlib.TopologicalSorter(graph).static_order())
        except graphlib.CycleError:
            raise self._refuse("balances", "such that no variable depends on itself") from None

    def resolve(
        self, vector: StateVector, valid: np.ndarray | None = None, state: Arrays | None = None
    ) -> Root:
        background, links = Background(vector, valid, state), list[Link]()
        for balance in self._balances:
            links += balance.links(background, _analysed_targets(balance, vector))
        links.sort(key=lambda link: self._order.index(link.target.name))
        return _BalancedRoot(self.unbalanced.resolve(vector, valid, state), background, links)


def _coincide(first: Grid, second: Grid) -> bool:
    """Positions from a mesh file and from a model's output may differ by their rounding."""
    if first is second or first.dims != second.dims:
        return first is second
    ours, theirs = (grid.space.embed(grid.positions) for grid in (first, second))
    return not (abs(ours - theirs) > 1e-5 * np.nanmax(abs(ours))).any()


def _analysed_targets(balance: Balance, vector: StateVector) -> list[str]:
    kind = type(balance).__name__
    for target, sources in balance.sources.items():
        for name in (target, *sources):
            vector.layout.require(name, kind)
        if target in vector.slices and (left_out := set(sources) - vector.slices.keys()):
            raise SettingsError(
                f"{kind} finds {target!r} from {min(left_out)!r}, which is not analysed. Add it "
                "to variables=[...]."
            )
    return [target for target in balance.sources if target in vector.slices]


class _BalancedRoot(Root):
    def __init__(self, unbalanced: Root, background: Background, links: list[Link]) -> None:
        self.unbalanced, self.size = unbalanced, unbalanced.size
        self.state_size, self._valid = unbalanced.state_size, background.valid[:, None]
        positions = background.vector.positions
        self._steps = [
            (positions(target).ravel(), positions(source).ravel(), matrix)
            for target, source, matrix in links
        ]

    def _apply(self, v: np.ndarray) -> np.ndarray:
        x = np.array(self.unbalanced.apply(v))
        for target, source, matrix in self._steps:
            x[target] += self._valid[target] * (matrix @ x[source])
        return x

    def _adjoint(self, x: np.ndarray) -> np.ndarray:
        x = x.copy()
        for target, source, matrix in reversed(self._steps):
            x[source] += matrix.T @ (self._valid[target] * x[target])
        return self.unbalanced.adjoint(x)
