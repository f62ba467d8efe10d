"""From the results of each component to those of the whole state."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from xda.engine.step import Outcomes, Steps
from xda.grid.components import joined_name
from xda.grid.layout import Array
from xda.obs.table import Table


def in_table_order(columns: Sequence[Array], tables: Iterable[Table]) -> Array:
    """One array from several, whose first axes follow these parts of a table."""
    if len(columns) == 1:
        return columns[0]
    return np.concatenate(columns)[np.argsort(np.concatenate([table.rows for table in tables]))]


def merged_results(steps: Steps, outcomes: Outcomes) -> dict[str, Array]:
    """The columns to add to all the observations; NaN where a component's method has none."""
    tables, results = [step.table for step in steps.values()], {}
    for key in dict.fromkeys(key for outcome in outcomes.values() for key in outcome.results):
        columns = [
            outcomes[name].results[key]
            if key in outcomes[name].results
            else np.full(len(step.table), np.nan)
            for name, step in steps.items()
        ]
        results[key] = in_table_order(columns, tables)
    return results


def merged_counts(steps: Steps, outcomes: Outcomes) -> tuple[list[str], Array]:
    """The analysed variables, as "ocean/temp" in a tree, and their counts (variables, COUNTS)."""
    labels = [joined_name(name, key) for name, step in steps.items() for key in step.setup.analysed]
    return labels, np.concatenate([outcomes[name].counts for name in steps])


def merged_diagnostics(outcomes: Outcomes) -> dict[str, Any]:
    """Those of one component of a tree are named as in "ocean_iterations"."""
    merged = {}
    for name, outcome in outcomes.items():
        for key, value in outcome.diagnostics.items():
            merged[joined_name(name, key, separator="_")] = value
        merged |= outcome.joint_diagnostics
    return merged
