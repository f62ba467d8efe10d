"""Finding the vertical coordinate of a variable."""

import re
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import xarray as xr

from xda.errors import SettingsError, StateError, suggest, warn
from xda.grid.conventions import has_role
from xda.grid.conventions.atmosphere.air import ground_term, surface_term
from xda.grid.conventions.atmosphere.ecmwf import is_surface
from xda.grid.labels import attribute, is_time, marked_as, member_dimension, placed_like
from xda.grid.vertical.coordinate import (
    Vertical,
    classify,
    fixed_vertical,
    is_vertical,
    log_pressure,
    numbered_vertical,
)
from xda.grid.vertical.ground import surface_reader, with_other_datum
from xda.grid.vertical.parametric import (
    OtherPointsError,
    coefficients,
    parametric_vertical,
    recipes,
)
from xda.grid.vertical.stagger import shifted, shifts

VerticalChoice: TypeAlias = str | Mapping[str, str] | None

_KINDS = ("pressure", "depth", "height")
_LEVEL_STANDARD_NAMES = r"depth(_below_geoid)?|height(_above_\w+)?|altitude|geopotential(_height)?"
_LEVEL_STANDARD_NAMES += r"|air_pressure|sea_water_pressure(_due_to_sea_water)?"
_LEVEL_NAMES = r"depth|height|altitude|pressure|pres"
_PLACING = {*_KINDS, "height_above_ground"}  # the observations' columns


class LevelFinder:
    """Gives each variable of a state its vertical. Variables on the same levels share one.

    Where a state offers several kinds, the observations' `columns` decide which are used.
    """

    def __init__(
        self, state: xr.Dataset, columns: Collection[str] = (), choice: VerticalChoice = None
    ) -> None:
        if not isinstance(choice, str | Mapping | None):
            raise SettingsError("vertical must be a name, or a mapping of names by variable.")
        self.state, self._columns, self._choice = state, set(columns), choice
        self._member = member_dimension(state)
        self._found: dict[tuple, Vertical | None] = {}
        self._named: list = [choice] if choice else []
        if isinstance(choice, Mapping):
            self._named = list(choice.values())
        for name in self._named:
            if not isinstance(name, str) or name not in (*state.variables, *state.dims, *_KINDS):
                hint = suggest(str(name), state.variables)
                raise StateError(f"vertical: the state has no variable {name!r}. {hint}")
        variables = map(str, state.variables)
        self._holders = [n for n in variables if n in self._named or self._holds_levels(n)]

    def describing(self, horizontal: Collection[Hashable]) -> set[str]:
        """Variables that only place the levels. Pressure and geopotential are also predicted."""
        found = coefficients(self.state)
        for name in self._holders:
            variable = self.state.variables[name]
            predicted = re.search("pressure|geopotential", attribute(variable, "standard_name"))
            rows = [d for d in variable.dims if d not in horizontal and d != self._member]
            rows = [d for d in rows if not is_time(self.state, d)]
            layered = bool(rows) and not set(horizontal).isdisjoint(variable.dims)
            if layered or any(is_vertical(self.state, d) for d in rows) or name in self._named:
                if not predicted and classify(name, variable).kind != "pressure":
                    found.add(name)
        return found

    def sources(self, names: Collection[Hashable]) -> set[str]:
        """The variables that the levels of these are computed from, and the surface beneath."""
        state, found = self.state, set()
        surfaces = {"pressure": surface_term(state, "ps"), "height": ground_term(state)}
        for dim in {str(dim) for name in names for dim in state.variables[name].dims}:
            kinds = set()  # those that something gives already
            for recipe in recipes(state, dim):
                if recipe.formula.kind not in kinds:
                    found |= {recipe.name, *recipe.terms.values(), *recipe.constants}
                    if set(recipe.terms.values()) <= state.variables.keys():
                        kinds.add(recipe.formula.kind)
            if is_vertical(state, dim):
                own = classify(dim, state[dim].variable).kind
                fields = [n for n in self._holders if dim in state[n].dims and own == "level"]
                for name in fields:
                    kind = classify(name, state.variables[name], by_values=False).kind
                    if kind not in (*kinds, "level"):
                        found |= {name, *surfaces.get(kind, {}).values()}
                if own == "height":
                    found |= set(surfaces[own].values())
        return found & set(map(str, state.variables))

    def vertical(self, name: str, dims: Sequence[str]) -> Vertical | None:
        """The vertical of a variable whose dimensions, beyond members and columns, are `dims`."""
        choice = self._choice
        if not (isinstance(choice, Mapping) and name in choice):
            name = placed_like(self.state, name)
        chosen = choice.get(name) if isinstance(choice, Mapping) else choice
        dim = self._dimension(name, dims, chosen)
        variable = self.state.variables[name]
        own = tuple(str(d) for d in variable.dims)
        listed = tuple(n for n in attribute(variable, "coordinates").split() if n in self._holders)
        key = (dim, frozenset(own), chosen, listed)
        if key not in self._found:
            self._found[key] = None if dim is None else self._choose(dim, own, chosen, listed)
            if found := self._found[key]:
                self._found[key] = with_other_datum(self.state, found, own, self._columns)
        if self._found[key] is None and chosen and isinstance(choice, Mapping):
            raise StateError(f"vertical: {name!r} {own} has no levels that {chosen!r} could give.")
        return self._found[key]

    def _holds_levels(self, name: str) -> bool:
        variable = self.state.variables[name]
        if variable.dtype.kind not in "fiu" or not variable.ndim or name in self.state.dims:
            return False
        standard = attribute(variable, "standard_name")
        if attribute(variable, "formula_terms"):
            return False
        if re.fullmatch(_LEVEL_STANDARD_NAMES, standard):
            return True
        usual = re.fullmatch(_LEVEL_NAMES, name, re.IGNORECASE) or has_role(name, "level_field")
        if usual and not standard:
            return True
        may_be = name in self.state.coords or attribute(variable, "axis") == "Z"
        if not may_be and marked_as(variable, "vertical") and not standard:
            # Fluxes and displacements are `positive` too, and arithmetic spreads the attribute.
            axes = [(str(d), self.state.variables[d]) for d in variable.dims if d in self.state]
            placed = any(
                is_vertical(self.state, d) and classify(d, v).kind != "level" for d, v in axes
            )
            may_be = not placed and classify(name, variable).kind != "level"
        return may_be and is_vertical(self.state, name)

    def _dimension(self, name: str, dims: Sequence[str], chosen: str | None) -> str | None:
        state = self.state
        dims = [d for d in dims if state[d].dtype.kind in "fiu" and not is_time(state, d)]
        dims = [d for d in dims if not is_surface(state, d)]
        candidates = [dim for dim in dims if is_vertical(state, dim)]
        if chosen is not None and (chosen in state.variables or chosen in state.dims):
            spanned = [dim for dim in dims if dim in state[chosen].dims]
            candidates = [dim for dim in spanned if dim in candidates] or spanned or candidates
        # A field of levels that has a known vertical says nothing of its other dimensions.
        holders = [state.variables[n].dims for n in self._holders]
        holders = [each for each in holders if not any(is_vertical(state, d) for d in each)]
        spanned = [d for d in dims if any(d in each for each in holders)]
        candidates = candidates or [d for d in dims if any(recipes(state, d))] or spanned
        if len(candidates) > 1:
            raise StateError(
                f"Any of {', '.join(candidates)} could be the vertical of {name!r}. "
                f"Choose with vertical={candidates[0]!r}."
            )
        return candidates[0] if candidates else None

    def _choose(
        self, dim: str, dims: tuple[str, ...], chosen: str | None, listed: tuple[str, ...]
    ) -> Vertical | None:
        state = self.state
        if dim in state.variables and state.variables[dim].ndim == 1:
            own = fixed_vertical(dim, state.variables[dim])
        else:
            own = numbered_vertical(state, dim)
        is_field = chosen in self._holders and chosen != dim
        if chosen and is_field and not attribute(state.variables[chosen], "formula_terms"):
            if (named := self._from_variable(chosen, dim, dims)) is not None:
                return named
            if dim in state[chosen].dims or isinstance(self._choice, Mapping):
                raise StateError(
                    f"vertical: {chosen!r} {state[chosen].dims} does not fit the dimensions "
                    f"({', '.join(dims)}). Give a mapping of names by variable."
                )
        offers, problem = self._offers(dim, dims, listed, own)
        if any(each[0].in_soil for each in offers.values()):
            own = replace(own, in_soil=True)
        # A kind that is chosen for all variables is not meant for the soil, or a field at 2 m.
        spared = own.in_soil or (own.above_ground and state.sizes[dim] == 1)
        spared = spared and isinstance(self._choice, str)
        if chosen in _KINDS and chosen not in state.variables and not spared:
            if chosen not in offers:
                raise problem or StateError(f"vertical: nothing gives the {chosen} along {dim!r}.")
            usable = [offers[chosen]]
        else:
            usable = [each for each in offers.values() if self._places(each[0])]
        if not usable and problem is not None and self._columns & _PLACING:
            if isinstance(problem, OtherPointsError) and self._is_profile(dims):
                return None  # such as WRF's DNW: it lies in no column, so at no height
            raise problem
        # Observations by model level also place the interfaces between those levels.
        numbered = any(is_vertical(state, each) for each in self._columns & set(state.dims))
        if own.kind == "level" and (dim in self._columns or (numbered and not (usable or chosen))):
            usable.append([own])
        elif "level" in self._columns and all(each[0].levels is None for each in usable):
            usable.append([own])  # DART counts levels, whatever their dimension is called.
        usable = usable or [next(iter(offers.values()), [own])]
        for each in usable:
            if len(each) > 1:
                raise StateError(
                    f"Any of {', '.join(one.name for one in each)} could give the {each[0].kind} "
                    f"along {dim!r}. Choose with vertical={each[0].name!r}."
                )
        return replace(usable[0][0], others=tuple(each[0] for each in usable[1:]))

    def _is_profile(self, dims: tuple[str, ...]) -> bool:
        return sum(d != self._member and not is_time(self.state, d) for d in dims) == 1

    def _places(self, vertical: Vertical) -> bool:
        """Whether the observations have a column that places them along `vertical`."""
        names = {"pressure"} if vertical.kind == "pressure" else _PLACING - {"pressure"}
        names |= {vertical.name, "pressure"} if vertical.is_below_surface else {vertical.name}
        return bool(names & self._columns)

    def _offers(
        self, dim: str, dims: tuple[str, ...], listed: tuple[str, ...], own: Vertical
    ) -> tuple[dict[str, list[Vertical]], StateError | None]:
        """By kind, the best sources of levels; and why a formula could not be used."""
        found_recipes = list(recipes(self.state, dim))
        offers = {} if own.kind == "level" else {own.kind: [own]}
        problem = None
        # A coordinate is only nominal beside a recipe, unless it was asked for by name.
        asked = dim in self._named or (dim in self._columns and dim not in _KINDS)
        nominal = own.kind == "pressure" and not asked
        nominal = nominal and any(each.formula.kind == own.kind for each in found_recipes)
        if nominal:
            del offers["pressure"]  # a field of pressure is better too
        for recipe in found_recipes:
            try:
                kind = recipe.formula.kind
                if asked and (own.kind, kind) == ("height", "depth"):
                    continue  # the sea's nominal levels, as heights
                if kind not in offers or (offers[kind][0] is own and not asked):
                    offers[kind] = [parametric_vertical(self.state, recipe, dim, dims)]
            except StateError as error:
                if problem is None or recipe.formula.kind in self._columns:
                    problem = error
        ranked: dict[str, list[tuple[tuple, Vertical]]] = {}
        for name in self._holders:
            along = set(self.state.variables[name].dims)
            found = self._from_variable(name, dim, dims) if dim in along else None
            if found is not None and found.kind != "level" and found.kind not in offers:
                rank = (name in listed, found.levels is None, along - {self._member} <= set(dims))
                ranked.setdefault(found.kind, []).append((rank, found))
        for kind in sorted(ranked, key=_KINDS.index):
            best = max(rank for rank, _ in ranked[kind])
            offers[kind] = [found for rank, found in ranked[kind] if rank == best]
        if nominal and "pressure" not in offers:
            offers["pressure"] = [own]
            if "pressure" in self._columns and not self._is_profile(dims):
                warn(
                    f"The pressures of {dim!r} are nominal, and are used as they are: over high "
                    f"ground they are wrong by hundreds of hPa. {problem}"
                )
        if "depth" in offers:  # in water, heights and pressures are converted to depths
            offers = {"depth": offers["depth"]}
        return offers, problem

    def _from_variable(self, name: str, dim: str, dims: tuple[str, ...]) -> Vertical | None:
        """The levels that a variable holds, if it can be moved onto `dims`."""
        state, variable = self.state, self.state.variables[name]
        if variable.dims == (dim,) and variable.chunks is None:
            return fixed_vertical(name, variable)
        steps = shifts(state, variable.dims, dims, dim)
        if steps is None or dim not in (*variable.dims, *(step.target for step in steps)):
            return None
        labelled = classify(name, variable, by_values=False)
        kind, measure = labelled.kind, labelled.measure
        if kind == "level" and self._columns & _PLACING and name in self._named:
            warn(f"{name!r} is no depth, height or pressure until it has `units` and `positive`.")
        marine = has_role(name, "in_water") or any(
            dim in each.dims and attribute(each, "standard_name").startswith("sea_water")
            for each in state.variables.values()
        )
        kind = "depth" if kind == "height" and marine else kind
        above_ground = labelled.above_ground and kind == "height"
        ground = None if above_ground else surface_reader(state, kind, dim, dims)

        def compute(now: xr.Dataset) -> tuple[xr.Variable, xr.Variable]:
            levels = shifted(measure(now.variables[name].to_base_variable().astype(float)), steps)
            if kind == "depth":  # as on fixed levels, the values decide the sign
                return xr.where(levels.sum(dim) < 0, -levels, levels), xr.Variable((), 0.0)
            if ground is not None:
                return levels, log_pressure(ground(now)) if kind == "pressure" else ground(now)
            if kind != "height":
                return levels, xr.Variable((), np.nan)
            if above_ground:
                return levels, xr.Variable((), 0.0)
            return levels, xr.where(levels.sum(dim) < 0, 0.0, np.nan)

        of_targets = (lambda z: abs(measure(z))) if kind == "depth" else measure
        reads = {name: steps} | ({ground.args[0]: ground.args[2]} if ground else {})
        return replace(
            labelled,
            dim=dim,
            kind=kind,
            compute=compute,
            measure=of_targets,
            reads=reads,
            above_ground=above_ground,
        )
