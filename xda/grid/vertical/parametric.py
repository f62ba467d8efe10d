"""Levels computed from other variables: by CF's formula terms, or by a model family's rules."""

import re
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import xarray as xr

from xda.errors import StateError, warn
from xda.grid.conventions import conventions
from xda.grid.conventions.formulas import FORMULAS, Recipe
from xda.grid.labels import attribute, member_dimension
from xda.grid.units import convertible
from xda.grid.vertical.coordinate import Vertical, log_pressure, unit_scale
from xda.grid.vertical.stagger import shifted, shifts


def recipes(state: xr.Dataset, dim: str) -> Iterator[Recipe]:
    """Every formula for the levels along `dim`, the most trusted first."""
    for rule in filter(None, (each.levels for each in conventions())):
        for recipe in rule(state, dim):
            yield recipe
            if recipe.final:
                return
    names, member = state.variables, member_dimension(state)
    for name, variable in names.items():
        known = FORMULAS.get(attribute(variable, "standard_name"))
        text = attribute(variable, "formula_terms")
        if known and text and set(variable.dims) - {member} == {dim}:
            terms = {term.lower(): held for term, held in re.findall(r"(\w+)\s*:\s*(\S+)", text)}
            if known.kind == "pressure" and terms.get("a") in names:
                if convertible(attribute(names[terms["a"]], "units") or "1", "Pa"):
                    terms["ap"] = terms.pop("a")
            yield Recipe(str(name), known, terms)


def coefficients(state: xr.Dataset) -> set[str]:
    """The terms of formulas that merely describe the grid."""
    found: set[str] = set()
    for dim in state.dims:
        for recipe in recipes(state, str(dim)):
            predicted = recipe.formula.predicted.split()
            found |= {name for term, name in recipe.terms.items() if term not in predicted}
            found |= {recipe.name, *recipe.constants}
    return found


def parametric_vertical(
    state: xr.Dataset, recipe: Recipe, dim: str, dims: Collection[str]
) -> Vertical:
    """The levels of a recipe, at the points of a variable with dimensions `dims`."""
    formula, terms = recipe.formula, dict(recipe.terms)
    absent = {term: name for term, name in terms.items() if name not in state.variables}
    needs = formula.needs.split()
    if formula.kind == "pressure" and "a" in terms:
        needs.append("p0")
    lacking = [name for term, name in absent.items() if term != "eta"]
    lacking += [f"the term {term}" for term in needs if term not in terms]
    if lacking:
        raise StateError(
            f"The {formula.kind} of {recipe.name!r} needs {', '.join(lacking)}, which the state "
            "lacks. Add what is missing, or name a field of levels with vertical=."
        )
    if absent:
        warn(f"The state lacks {terms.pop('eta')!r}, so {recipe.name!r} has a flat free surface.")
    size, member = state.sizes[dim], member_dimension(state)
    scales, steps, renamed = {}, {}, {}
    for term, name in terms.items():
        variable, base = state.variables[name], "Pa" if formula.kind == "pressure" else "m"
        units = attribute(variable, "units") if term in formula.dimensional.split() else ""
        scales[term] = unit_scale(name, units or base, base)
        own = [str(d) for d in variable.dims]
        spatial = [d for d in own if d != member]
        if term in ("a", "ap", "b") and len(spatial) == 1 and state.sizes[spatial[0]] == size:
            own = [d if d == member else dim for d in own]  # CDO gives these their own dimension
        renamed[term], steps[term] = (
            own,
            shifts(state, [d for d in own if d != recipe.along], dims, dim),
        )
        if steps[term] is None:
            raise StateError(
                f"The {formula.kind} of {recipe.name!r} needs {name!r} {variable.dims} on the "
                f"dimensions ({', '.join(dims)}). Name a field of levels there with vertical=."
            )

    def compute(now: xr.Dataset) -> tuple[xr.Variable, xr.Variable]:
        values: dict[str, Any] = {"k": xr.Variable(dim, np.arange(1, size + 1))}
        for term, name in terms.items():
            value = xr.Variable(renamed[term], now.variables[name].data).astype(float)
            values[term] = shifted(value, steps[term] or ()) * scales[term]
        with np.errstate(invalid="ignore", divide="ignore"):
            levels, surface = formula.evaluate(values)
        surface = surface if isinstance(surface, xr.Variable) else xr.Variable((), surface)
        if formula.kind == "pressure":
            return log_pressure(levels), log_pressure(surface)
        return levels, surface

    reads = {name: steps[term] or () for term, name in terms.items()}
    label = f"{formula.kind} of {recipe.name}"
    summed = {terms[term]: recipe.along or dim for term in formula.summed.split()}
    return Vertical(dim, label, formula.kind, compute=compute, reads=reads, summed=summed)
