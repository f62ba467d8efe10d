"""Which component of a coupled state each observation, and each option, belongs to."""

import dataclasses
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xda.engine.options import Options
from xda.errors import ObservationError, SettingsError, suggest
from xda.obs.operators import Operator
from xda.obs.table import Table
from xda.settings import names

_LISTS_OF_VARIABLES = ("variables", "positions", "log")
_BY_VARIABLE = ("bounds", "mask", "vertical")
_OF_THE_WHOLE_TABLE = ("hx", "error_correlation")


class Routing:
    """The `options` of each component, and the rows of any part of `table` that it owns.

    Attributes:
        idle: The components of which `variables` names none.
    """

    def __init__(self, parts: Mapping[str, xr.Dataset], table: Table, options: Options) -> None:
        self._known = {name: _names_in(state) for name, state in parts.items()}
        for name in parts:
            if any(name in state.data_vars for state in parts.values()):
                raise SettingsError(f"{name!r} names both a component and a variable. Rename one.")
        given: dict[str, dict[str, Any]] = {name: {} for name in parts}
        for option in dataclasses.fields(options):
            for name, value in self._divided(option.name, getattr(options, option.name)).items():
                given[name][option.name] = value
        self._owner = np.zeros(len(table), np.int64)
        operators = {name: _operators(name, own) for name, own in given.items()}
        quantities = table.groups("quantity")
        for quantity, rows in quantities.items():
            name, key = self._find(quantity, operators)
            self._owner[rows] = list(parts).index(name)
            if key != quantity and (key in operators[name] or options.hx is None):
                operators[name][quantity] = operators[name].get(key, key)
                if key not in quantities:
                    operators[name].pop(key, None)
        self.options, self.idle = {}, set()
        for name, own in given.items():
            if own.get("variables") is not None and not len(own["variables"]):
                self.idle.add(name)
                del own["variables"]
            self.options[name] = replace(Options(**own), operators=operators[name] or None)

    def rows(self, table: Table) -> dict[str, np.ndarray]:
        owner = self._owner[table.rows]
        return {name: np.flatnonzero(owner == index) for index, name in enumerate(self._known)}

    def _split(self, key: Any) -> tuple[str | None, Any]:
        """A component, if the key starts with one as in "ocean/temp", and the rest."""
        name, slash, rest = str(key).partition("/")
        return (name, rest) if slash and name in self._known else (None, key)

    def _holders(self, key: Any) -> tuple[list[str], Any]:
        """The components that have a variable, and its name there."""
        only, rest = self._split(key)
        return [n for n, known in self._known.items() if rest in known and only in (None, n)], rest

    def _choices(self, key: str) -> str:
        every = [f"{name}/{each}" for name, known in self._known.items() for each in known]
        return suggest(key, every)

    def _required(self, option: str, key: Any) -> tuple[list[str], Any]:
        holders, rest = self._holders(key)
        if not holders:
            raise SettingsError(f"{option}: no component has {key!r}. {self._choices(key)}")
        return holders, rest

    def _divided(self, option: str, value: Any) -> dict[str, Any]:
        """An option's value for each component that it concerns."""
        everyone = dict.fromkeys(self._known, value)
        if isinstance(value, Mapping) and value.keys() & self._known.keys():
            if option in _OF_THE_WHOLE_TABLE:
                raise SettingsError(f"{option} is of all the observations, not by component.")
            for key in value.keys() - self._known.keys():
                raise SettingsError(
                    f"{option} is given by component, but {key!r} is not one. "
                    f"{suggest(key, self._known)}"
                )
            return dict(value)
        if value is None:
            return {}
        if option in _LISTS_OF_VARIABLES:
            if isinstance(value, Mapping):
                raise SettingsError(f"{option}: {suggest(next(iter(value), ''), self._known)}")
            lists: dict[str, list] = {name: [] for name in self._known}
            for key in names(value):
                holders, rest = self._required(option, key)
                for name in holders:
                    lists[name].append(rest)
            if option == "variables" and not any(lists.values()):
                raise SettingsError("variables names nothing to analyse.")
            return lists
        if isinstance(value, str) and option in _BY_VARIABLE:
            holders, rest = self._holders(value)
            return dict.fromkeys(holders, rest) if holders else everyone
        if not isinstance(value, Mapping):
            return everyone
        tables: dict[str, dict] = {}
        # Keys with a component come last, and so override those without.
        for key in sorted(value, key=lambda key: self._split(key)[0] is not None):
            item = value[key]
            if option == "operators":
                holders, rest, item = self._operator(key, item)
            elif option in _BY_VARIABLE:
                holders, rest = self._required(option, key)
            else:  # by quantity, which may be an operator's key or "default"
                holders, rest = self._holders(key)
                holders, rest = (holders, rest) if holders else (list(self._known), key)
            for name in holders:
                tables.setdefault(name, {})[rest] = item
        return tables

    def _operator(self, key: str, operator: Any) -> tuple[list[str], str, Any]:
        """The components that can evaluate an operator, and its key and form there."""
        only, rest = self._split(key)
        if isinstance(operator, str):
            holders, name = self._required("operators", operator)
            return [only] if only else holders, rest, name
        if only:
            return [only], rest, operator
        inputs = set(operator.inputs) if isinstance(operator, Operator) else {key}
        holders = [name for name, known in self._known.items() if inputs <= known]
        if not holders:
            example = f"{next(iter(self._known))}/{key}"
            raise SettingsError(
                f"An operator reads one component. Say which for {key!r}, with a key such as "
                f"{example!r}, or give its H(x) there as a DataArray."
            )
        return holders, key, operator

    def _find(self, quantity: str, operators: Mapping[str, Mapping]) -> tuple[str, str]:
        only, rest = self._split(quantity)
        if only:
            return only, rest
        holders = [name for name, own in operators.items() if quantity in own]
        holders = holders or self._holders(quantity)[0]
        if not holders:
            raise ObservationError(
                f"The observations' quantity {quantity!r} is in no component. "
                f"{self._choices(quantity)}"
            )
        if len(holders) > 1:
            choices = " or ".join(f"'{name}/{quantity}'" for name in holders)
            raise ObservationError(
                f"The observations' quantity {quantity!r} is in several components. Use {choices}."
            )
        return holders[0], quantity


def _names_in(state: xr.Dataset) -> set[str]:
    standard = (variable.attrs.get("standard_name") for variable in state.data_vars.values())
    return {str(name) for name in (*state.variables, *filter(None, standard))}


def _operators(component: str, options: dict[str, Any]) -> dict[str, Any]:
    given = options.get("operators") or {}
    if not isinstance(given, Mapping):
        raise SettingsError(f"operators for {component!r} must be a mapping by quantity.")
    return dict(given)
