"""A run's fit to its observations in a few figures, from its tables alone."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xda.obs.status import Status


class Misfit(NamedTuple):
    """One quantity's counts and root mean squares. With none used, the passive ones are scored."""

    quantity: str
    observations: int
    used: int
    prior: float
    posterior: float
    prior_spread: float


def last_observations(run: xr.DataTree, count: int) -> pd.DataFrame:
    """What `misfits` needs of the last `count` observations. No others are read."""
    names = ["quantity", "status", "value", "prior_mean", "posterior_mean", "prior_spread"]
    if not count:
        return pd.DataFrame(columns=names)
    columns = run["observations"].variables
    return pd.DataFrame({name: columns[name][-count:].values for name in names})


def misfits(table: pd.DataFrame) -> list[Misfit]:
    """One for each quantity, as their units differ."""
    found = []
    for quantity, group in table.groupby("quantity"):
        used = group[group.status == Status.USED]
        scored = used if len(used) else group[group.status == Status.PASSIVE]
        prior, posterior = scored.value - scored.prior_mean, scored.value - scored.posterior_mean
        sizes = [np.sqrt((one**2).mean()) for one in (prior, posterior, scored.prior_spread)]
        found.append(Misfit(str(quantity), len(group), len(used), *sizes))
    return found
