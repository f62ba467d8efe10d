"""From TOML values to Python arguments, guided only by signatures and type hints.

Nothing here knows a particular class or keyword: a `Settings` subclass that xda exports, or a new
keyword argument of a function, can be configured as soon as it exists.
"""

import dataclasses
import enum
import inspect
import os
import types
import typing
from collections import abc
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, get_args, get_origin

import numpy as np
import pydantic
import xarray as xr
from numpy.typing import ArrayLike

import xda
from xda.cli.functions import load_function, names_function
from xda.errors import SettingsError, XdaError, suggest
from xda.io.ensembles.opening import open_ensemble
from xda.io.files import open_file
from xda.settings import Settings

Parameters = Mapping[str, inspect.Parameter]

_LISTS = (list, tuple, set, frozenset, abc.Sequence, abc.Iterable, abc.Collection, abc.Set)
_ARRAYS = (np.ndarray, xr.DataArray, xr.Dataset)
_WORDS: dict[Any, str] = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text in quotes",
    Path: "a path in quotes",
    os.PathLike: "a path in quotes",
    abc.Callable: 'a function, as "file.py:function" or "package.module:function"',
    **dict.fromkeys(_LISTS, "a list"),
    **dict.fromkeys((dict, abc.Mapping), "a table"),
    **dict.fromkeys(_ARRAYS, "a table with `paths`"),
}


def settings_classes(base: Any = Settings) -> dict[str, type]:
    """The exported settings classes that derive from `base`, by name."""
    exported = {name: getattr(xda, name) for name in xda.__all__}  # type: ignore[attr-defined]
    return {
        name: one
        for name, one in exported.items()
        if _derives(one, Settings) and _derives(one, base) and not inspect.isabstract(one)
    }


def parameters_of(function: Callable[..., Any], skip: Collection[str] = ()) -> Parameters:
    """The named parameters of a function or dataclass, with their hints evaluated."""
    function = inspect.unwrap(function)
    # Hints may name what their module imports only for type checkers.
    names = {"np": np, "xr": xr, **settings_classes()}
    for owner in reversed(getattr(function, "__mro__", [function])):
        if module := inspect.getmodule(owner):
            names.update(vars(module))
    found = {}
    for name, parameter in inspect.signature(function).parameters.items():
        if name in skip or parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            continue
        holder = types.SimpleNamespace(__annotations__={name: parameter.annotation})
        try:
            hint = typing.get_type_hints(holder, names, include_extras=True)[name]
        except NameError:
            hint = Any
        found[name] = parameter.replace(annotation=Any if hint is parameter.empty else hint)
    return found


def ensemble_parameters() -> Parameters:
    """Those of `open_ensemble`, and those that it passes on to xarray."""
    passed_on = {
        "group": str,
        "decode_times": bool,
        "drop_variables": str | list[str],
        "filter_by_keys": dict[str, str | int | float | list[str | int | float]],
    }
    keyword = inspect.Parameter.KEYWORD_ONLY
    return {
        name: inspect.Parameter(name, keyword, default=None, annotation=hint)
        for name, hint in passed_on.items()
    } | dict(parameters_of(open_ensemble))


def check_keys(table: Any, known: Collection[str], required: Collection[str], key: str) -> None:
    """Refuse anything but a table that has the required keys and only known ones."""
    if not isinstance(table, dict):
        raise SettingsError(f"{key} must be a table, written [{key}], not {table!r}.")
    prefix = f"{key}." if key else ""
    for name in table:
        if name not in known:
            raise SettingsError(f"Unknown key {prefix + name!r}. {suggest(name, known)}")
    for name in required:
        if name not in table:
            raise SettingsError(f"The key {prefix + name!r} is missing. Add it.")


@dataclass
class Builder:
    """Converts the values of one TOML file. Paths are relative to `folder`."""

    folder: Path
    #: Every path or pattern among the values: none may be overwritten.
    inputs: list[Path] = field(default_factory=list)

    def arguments(self, parameters: Parameters, table: Any, key: str) -> dict[str, Any]:
        """The keyword arguments that `table`, found at `key`, gives for `parameters`."""
        required = [name for name, one in parameters.items() if one.default is one.empty]
        check_keys(table, parameters, required, key)
        return {
            name: self.value(value, parameters[name].annotation, f"{key}.{name}")
            for name, value in table.items()
        }

    def value(self, value: Any, hint: Any, key: str) -> Any:
        """`value` as the first type in `hint` that it can be."""
        options = _options(hint)
        if isinstance(value, dict):
            return self._table(value, options, key)
        if isinstance(value, list):
            return self._list(value, options, key)
        if names_function(value) and _having(options, (abc.Callable,)):
            function, source = load_function(value, self.folder, key)
            self.inputs += filter(None, [source])
            return function
        if isinstance(value, str) and _having(options, (Path, os.PathLike)):
            path = self.folder / os.path.expanduser(value)
            self.inputs.append(path)
            return path
        for option in options:
            if _holds_settings(option) or _derives(option, _ARRAYS):
                continue
            # Strictness keeps `true` and "1.5" from passing as numbers.
            config = pydantic.ConfigDict(arbitrary_types_allowed=True)
            strict = not _derives(option, enum.Enum) and "timedelta" not in str(option)
            try:
                adapter = pydantic.TypeAdapter(tuple[option], config=config)  # type: ignore[valid-type]
                checked = adapter.validate_python((value,), strict=strict)[0]
            except (pydantic.ValidationError, pydantic.PydanticUserError):
                continue
            return value if type(value) in options else checked
        if isinstance(value, str) and any(map(_holds_settings, options)):
            return self._table({"name": value}, list(filter(_holds_settings, options)), key)
        raise _mismatch(value, options, key)

    def _list(self, values: list[Any], options: list[Any], key: str) -> Any:
        for option in _having(options, (*_LISTS, Any)):
            kind, hints = get_origin(option) or option, get_args(option) or (Any, ...)
            if kind is not tuple or hints[-1] is ...:
                hints = hints[:1] * len(values)
            if len(hints) != len(values):
                raise SettingsError(f"{key} must be a list of {len(hints)} values, not {values!r}.")
            pairs = enumerate(zip(values, hints, strict=True), 1)
            items = [self.value(value, hint, f"{key}[{index}]") for index, (value, hint) in pairs]
            if _having(options, (np.ndarray,)) and not any(isinstance(v, str) for v in values):
                break
            return kind(items) if kind in (tuple, set, frozenset) else items
        if not _having(options, (np.ndarray,)):
            raise _mismatch(values, options, key)
        try:
            return np.array(values, dtype=float)
        except (TypeError, ValueError) as error:
            raise SettingsError(f"{key} must be numbers, in rows of equal length.") from error

    def _table(self, table: dict[str, Any], options: list[Any], key: str) -> Any:
        mappings = _having(options, (dict, abc.Mapping, Any))
        bases = [option for option in options if _holds_settings(option) or option is Any]
        if bases and isinstance(table.get("name"), str):
            return self._settings(table, bases, key)
        if "paths" in table and _having(options, _ARRAYS):
            return self._data(table, options, key)
        if mappings:
            hint = (get_args(mappings[0]) or (Any, Any))[1]
            return {name: self.value(value, hint, f"{key}.{name}") for name, value in table.items()}
        if bases:
            raise SettingsError(
                f'{key} needs a `name`, as in name = "{next(iter(_choices(bases)), "")}". '
                f"It has the keys {list(table)}. Choose from: {', '.join(_choices(bases))}."
            )
        raise _mismatch(table, options, key)

    def _settings(self, table: dict[str, Any], bases: list[Any], key: str) -> Any:
        choices, name = _choices(bases), table["name"]
        chosen = {known.lower(): one for known, one in choices.items()}.get(name.strip().lower())
        if chosen is None:
            raise SettingsError(f"{key}.name cannot be {name!r}. {suggest(name, choices)}")
        rest = {name: value for name, value in table.items() if name != "name"}
        arguments = self.arguments(parameters_of(chosen), rest, key)
        try:
            return chosen(**arguments)
        except XdaError as error:
            raise SettingsError(f"{key}: {error}") from error

    def _data(self, table: dict[str, Any], options: list[Any], key: str) -> Any:
        """One `variable` of one file, or else an ensemble, as `open_ensemble` reads it."""
        if "variable" not in table and _having(options, (xr.Dataset,)):
            arguments = self.arguments(ensemble_parameters(), table, key)
            return open_ensemble(**arguments)
        check_keys(table, ("paths", "variable"), ("paths", "variable"), key)
        path, name = self.value(table["paths"], Path, f"{key}.paths"), table["variable"]
        with open_file(path) as dataset:
            if not isinstance(name, str) or name not in dataset.variables:
                raise SettingsError(
                    f"{key}: {path} has no variable {name!r}. {suggest(name, dataset.variables)}"
                )
            array = dataset[name].compute()
        if _having(options, (xr.DataArray,)):
            return array
        return array.to_dataset() if _having(options, (xr.Dataset,)) else array.values


def _options(hint: Any) -> list[Any]:
    """The members of a union, without None, which TOML cannot write."""
    array_like = get_args(ArrayLike)
    if hint is ArrayLike or (array_like and all(one in get_args(hint) for one in array_like)):
        others = [one for one in get_args(hint) if one not in (*array_like, types.NoneType)]
        return [*others, np.ndarray, float]
    if type(hint).__name__ == "TypeAliasType" or type(get_origin(hint)).__name__ == "TypeAliasType":
        return _options(hint.__value__)
    if get_origin(hint) in (typing.Union, types.UnionType):
        return [option for member in get_args(hint) for option in _options(member)]
    if hint is abc.Hashable or hint is typing.Hashable:
        return [str]
    return [] if hint in (None, types.NoneType) else [Any if hint is object else hint]


def _having(options: list[Any], kinds: tuple[Any, ...]) -> list[Any]:
    return [option for option in options if (get_origin(option) or option) in kinds]


def _derives(candidate: Any, base: Any) -> bool:
    bases = base if isinstance(base, tuple) else (base,)
    return isinstance(candidate, type) and any(one in candidate.__mro__ for one in bases)


def _holds_settings(option: Any) -> bool:
    if get_origin(option) is not None or not isinstance(option, type) or option is Any:
        return False
    is_protocol = getattr(option, "_is_protocol", False)
    return is_protocol or _derives(option, Settings) or bool(settings_classes(option))


def _choices(bases: list[Any]) -> dict[str, type]:
    """The classes that fit. For a protocol, those that have its methods."""
    choices = {}
    for base in bases:
        is_open = base is Any or getattr(base, "_is_protocol", False)
        needed = [name for name in vars(base) if not name.startswith("_")] if is_open else []
        for name, one in settings_classes(Settings if is_open else base).items():
            fields = {field.name for field in dataclasses.fields(one)}
            if all(hasattr(one, attribute) or attribute in fields for attribute in needed):
                choices[name] = one
    return choices


def _mismatch(value: Any, options: list[Any], key: str) -> SettingsError:
    def describe(option: Any) -> str:
        if get_origin(option) is typing.Literal:
            return " or ".join(map(repr, get_args(option)))
        if _holds_settings(option):
            return "a table with a `name`"
        return _WORDS.get(get_origin(option) or option, getattr(option, "__name__", str(option)))

    expected = " or ".join(dict.fromkeys(map(describe, options)))
    return SettingsError(f"{key} must be {expected}, not {value!r}.")
