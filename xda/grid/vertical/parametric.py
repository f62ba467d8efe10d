"""Levels computed from other variables: by CF's formula terms, or by a model family's rules."""

import re
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import xarray as xr

from xda.errors import StateError, warn
from xda.grid.conventions import conventions
from xda.grid.conventions.atmosphere.hybrid import behind_nominal
from xda.grid.conventions.formulas import FORMULAS, Recipe
from xda.grid.labels import attribute, is_time, member_dimension
from xda.grid.units import convertible
from xda.grid.vertical.coordinate import Vertical, is_vertical, log_pressure, term_scale
from xda.grid.vertical.stagger import Shift, shifted, shifts


class OtherPointsError(StateError):
    """A formula's terms vary along dimensions that a variable lacks."""


def recipes(state: xr.Dataset, dim: str) -> Iterator[Recipe]:
    """Every formula for the levels along `dim`, the most trusted first."""
    found = list(_stated_recipes(state, dim))
    yield from found
    if all(recipe.formula.kind != "pressure" for recipe in found):
        yield from behind_nominal(state, dim)


def _stated_recipes(state: xr.Dataset, dim: str) -> Iterator[Recipe]:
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
    scales, steps, lowest = {}, {}, {}
    for term, name in terms.items():
        variable, base = state.variables[name], "Pa" if formula.kind == "pressure" else "m"
        scales[term] = (
            term_scale(name, variable, base) if term in formula.dimensional.split() else 1
        )
        own = [str(d) for d in variable.dims]
        spatial = [d for d in own if d != member and not is_time(state, d)]
        if term in ("a", "ap", "b") and len(spatial) == 1 and spatial != [dim]:
            steps[term] = _onto_levels(state, spatial[0], dim, terms.get("b", name))
        else:
            if term == "orog":  # of heights of interfaces, the lowest is the ground
                lowest[term] = [d for d in spatial if is_vertical(state, d)]
            steps[term] = shifts(
                state, [d for d in own if d not in (recipe.along, *lowest.get(term, ()))], dims, dim
            )
        if steps[term] is None or (recipe.in_place and steps[term]):
            raise OtherPointsError(
                f"The {formula.kind} of {recipe.name!r} needs {name!r} {variable.dims} on the "
                f"dimensions ({', '.join(dims)}). Name a field of levels there with vertical=."
            )

    def compute(now: xr.Dataset) -> tuple[xr.Variable, xr.Variable]:
        values: dict[str, Any] = {"k": xr.Variable(dim, np.arange(1, size + 1))}
        for term, name in terms.items():
            value = xr.Variable(now.variables[name].dims, now.variables[name].data).astype(float)
            if lowest.get(term):
                value = value.min(lowest[term], skipna=False)
            values[term] = shifted(value, steps[term] or ()) * scales[term]
        with np.errstate(invalid="ignore", divide="ignore"):
            levels, surface = formula.evaluate(values)
        surface = surface if isinstance(surface, xr.Variable) else xr.Variable((), surface)
        if formula.kind == "pressure":
            return log_pressure(levels), log_pressure(surface)
        return -levels if recipe.in_soil else levels, surface

    reads = {name: steps[term] or () for term, name in terms.items()}
    label = f"{formula.kind} of {recipe.name}"
    if recipe.in_soil:  # so that they join the air's levels at the ground
        return Vertical(
            dim, label, "height", compute=compute, above_ground=True, in_soil=True, reads=reads
        )
    summed = {terms[term]: recipe.along or dim for term in formula.summed.split()}
    grounded = formula.kind == "height" and not terms.keys().isdisjoint(("orog", "zsurf1"))
    ground = (lambda now: compute(now)[1]) if grounded else None
    return Vertical(
        dim, label, formula.kind, compute=compute, ground=ground, reads=reads, summed=summed
    )


def _onto_levels(state: xr.Dataset, own: str, dim: str, b: str) -> list[Shift] | None:
    """The step to the levels from hybrid coefficients that have a dimension of their `own`.

    They stay whole when levels are selected or re-sorted, so coordinates must say which is which.
    """
    count, size = state.sizes[own], state.sizes[dim]
    levels = state[dim].values if dim in state.variables else np.arange(size) + 1
    on_interfaces = b != "hybm" and (count == size + 1 or own in ("nhyi", "ilev", "phalf"))
    layers = count - on_interfaces
    numbered = dim in state.variables and np.isin(levels, np.arange(layers) + 1).all()
    low = np.arange(size)
    if on_interfaces and own in state.variables and not numbered and dim in state.variables:
        edges = state[own].values
        within = (levels[:, None] - edges[:-1]) * (edges[1:] - levels[:, None]) > 0
        if within.any(axis=1).all():
            low, layers = within.argmax(axis=1), size
    elif numbered and not np.array_equal(levels, np.arange(layers) + 1):
        shares = state.variables[b].transpose(..., own).values.reshape(-1, count)[0]
        low = levels.astype(int) - 1  # level 1 is the top, where b is least
        low, layers = (low if shares[0] <= shares[-1] else layers - 1 - low), size
    if layers != size:
        return None
    index = np.stack([low, low + on_interfaces], axis=1)
    return [Shift(own, dim, index, np.full(size, 0.5 * on_interfaces))]
