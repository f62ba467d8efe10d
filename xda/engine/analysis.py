"""The result of an analysis."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from html import escape
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr

from xda.display import brief, table_html, without_controls
from xda.engine.options import Options
from xda.errors import SettingsError
from xda.grid.components import split
from xda.grid.tasks import compute_together
from xda.io.netcdf import keeping_files_open
from xda.obs.status import Status

_RESULTS = ("posterior", "observations", "counts", "extras", "diagnostics")


@dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """What `analyze` returns. Its parts are lazy if the prior was, and share one graph.

    Attributes:
        posterior: The prior's variables, dimension order, dtypes, attributes and chunks.
        observations: The input in its order, plus `prior_mean`, `prior_spread`, `posterior_mean`
            and `posterior_spread` in the observations' own units, and `status`, where 0 is used.
        counts: For each analysed `variable`, the points `updated`, `skipped` and `masked`, and
            the values `clamped`.
        extras: What else the method gives, by name.
        diagnostics: Single numbers, such as `effective_sample_size`, that a run keeps in `cycles`.
        prior: The state that was analysed, as it was given. `compute` and `persist` leave it so.
    """

    posterior: Any
    observations: xr.Dataset
    counts: xr.Dataset
    extras: dict[str, xr.Dataset] = field(default_factory=dict)
    diagnostics: dict[str, Any] = field(default_factory=dict)
    prior: Any = None
    # The prior's H(x) where it was computed elsewhere, as the options `hx` and `operators`.
    _supplied: Options = field(default_factory=Options)
    # Warns of what the observations show, if they are still to be computed.
    _check: Callable[[xr.Dataset], None] | None = None

    def __repr__(self) -> str:
        parts = (f"  {name}: " + text.replace("\n", "\n    ") for name, text in self._parts())
        return "\n".join(["Analysis", *parts])

    def _repr_html_(self) -> str:
        cells = ((name, f"<pre>{escape(text)}</pre>") for name, text in self._parts())
        return table_html("Analysis", cells)

    def _parts(self) -> list[tuple[str, str]]:
        parts = [("posterior", brief(self.posterior))]
        if self.observations["status"].chunks is None and not self.counts.chunks:
            parts.append(("observations", "\n".join(describe_observations(self.observations))))
            parts.append(("counts", "\n".join(describe_counts(self.counts))))
        else:
            size = self.observations.sizes["obs"]
            parts.append(("observations", f"{size:,}, lazy; .compute() shows which were used"))
        return parts + [(f"extras[{name!r}]", brief(extra)) for name, extra in self.extras.items()]

    @property
    def weights(self) -> xr.Dataset:
        """The weights of a method with `weights=True`, for `apply_weights`."""
        if "weights" not in self.extras:
            raise SettingsError("No weights were kept. Give LETKF or ETKF weights=True.")
        return self.extras["weights"]

    def compute(self, **kwargs: Any) -> "Analysis":
        """All parts in memory, from one pass. Computing them one by one repeats the analysis."""
        computed = self._through(compute_together, kwargs)
        if self._check:
            self._check(computed.observations)
        return replace(computed, _check=None)

    def persist(self, **kwargs: Any) -> "Analysis":
        """All parts computed in one pass and kept as dask arrays, on the cluster if any."""
        return self._through(dask.persist, kwargs)

    def _through(self, function: Any, kwargs: dict[str, Any]) -> "Analysis":
        parts = {name: getattr(self, name) for name in _RESULTS}
        parts["posterior"], form = split(self.posterior)  # dask does not look inside a tree
        with keeping_files_open():
            parts = dict(zip(parts, function(*parts.values(), **kwargs), strict=True))
        parts["posterior"] = form.join(parts["posterior"])
        return replace(self, **parts)

    def summary(self) -> str:
        """A few lines on what was used, rejected, skipped and clamped. This computes them."""
        obs, counts = compute_together(self.observations, self.counts)
        if self._check:
            self._check(obs)
        return "\n".join(describe_observations(obs) + describe_counts(counts))


def describe_observations(obs: xr.Dataset) -> list[str]:
    status = obs["status"].values
    lines = [f"{np.count_nonzero(status == 0):,} of {status.size:,} observations used"]
    codes, quantities = pd.factorize(obs["quantity"].values)
    for code, quantity in enumerate(quantities):
        own, used = codes == code, (codes == code) & (status == 0)
        line = f"  {without_controls(str(quantity))}: {used.sum():,} used"
        if used.any():
            before, after = (
                np.sqrt(np.mean((obs["value"].values[used] - obs[name].values[used]) ** 2))
                for name in ("prior_mean", "posterior_mean")
            )
            line += f", RMS misfit {before:.3g} before and {after:.3g} after"
        lines.append(line)
        reasons, numbers = np.unique(status[own & ~used], return_counts=True)
        for reason, number in zip(reasons, numbers, strict=True):
            lines.append(f"    {number:,} not used: {Status(reason).label}")
    return lines


def describe_counts(counts: xr.Dataset) -> list[str]:
    lines = []
    for index, name in enumerate(counts["variable"].values):
        numbers = {key: int(counts[key][index]) for key in counts.data_vars}
        parts = [f"{numbers.pop('updated'):,} points updated"]
        parts += [f"{number:,} {key}" for key, number in numbers.items() if number]
        lines.append(f"{without_controls(str(name))}: {', '.join(parts)}")
    return lines
