"""Finding experiments and rows by name, among the modules of `families`."""

import importlib
import pkgutil
from collections.abc import Sequence
from types import ModuleType

from xda.errors import SettingsError, suggest
from xda.experiments import families
from xda.experiments.experiment import Experiment, Row
from xda.experiments.setups import SHARED


def family_names() -> list[str]:
    return sorted(module.name for module in pkgutil.iter_modules(families.__path__))


def family(name: str) -> ModuleType:
    return importlib.import_module(f"{families.__name__}.{name}")


def all_rows() -> list[Row]:
    return [row for name in family_names() for row in family(name).ROWS]


def experiments() -> dict[str, Experiment]:
    """The shared experiments, then those that only a family's rows name."""
    return {one.name: one for one in (*SHARED, *(row.experiment for row in all_rows()))}


def find_experiment(name: str) -> Experiment:
    known = experiments()
    if name not in known:
        raise SettingsError(f"There is no experiment {name!r}. {suggest(name, known)}")
    return known[name]


def find_rows(experiment: str, wanted: Sequence[str | Row] | None = None) -> list[Row]:
    """An experiment's rows: all, or those whose labels are `wanted`, in any letter case."""
    given = [one for one in wanted or () if isinstance(one, Row)]
    if wanted and len(given) == len(wanted):  # no family need be loaded
        return given
    known = {row.label.lower(): row for row in all_rows() if row.experiment.name == experiment}
    if wanted is None:
        return list(known.values())
    for one in wanted:
        if not isinstance(one, Row) and str(one).lower() not in known:
            labels = [row.label for row in known.values()]
            raise SettingsError(f"{experiment} has no row {one!r}. {suggest(one, labels)}")
    return [one if isinstance(one, Row) else known[one.lower()] for one in wanted]
