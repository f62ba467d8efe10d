"""Correlations between observation errors."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from xda.errors import ObservationError, SettingsError
from xda.grid.blocks import group_indices
from xda.grid.horizontal.space import Sphere
from xda.grid.times import duration, since_epoch
from xda.grid.units import split_amount
from xda.obs.table import Table, label_rows
from xda.settings import Settings, names

LARGEST_BLOCK = 5000  # observations


@dataclass(frozen=True, eq=False)
class ErrorCorrelation(Settings):
    """Correlations C between errors, so that R = diag(error) C diag(error).

    Args:
        matrix: C itself, with ones on its diagonal. Give this or `length`.
        index: The column of whole numbers, such as a channel, that gives each observation's row of
            `matrix`. By default, its row in the table.
        length: C is exp(-distance / length).
        along: The column in which that distance is measured, such as "depth" or "time". By default
            it is the great-circle distance.
        by: Columns that divide the observations into independent blocks, such as a profile's
            identifier. A block holds at most 5,000.
        quantities: The quantities concerned; by default, all.
    """

    matrix: ArrayLike | None = None
    index: str | None = None
    length: float | str | None = None
    along: str | None = None
    by: Sequence[str] = ()
    quantities: Sequence[str] | None = None

    def __post_init__(self) -> None:
        by_matrix = self.matrix is not None
        if by_matrix == (self.length is not None) or (self.along if by_matrix else self.index):
            raise SettingsError(
                "ErrorCorrelation takes a matrix, with or without index, or else a length."
            )
        if self.length is not None and not split_amount(self.length)[0] > 0:
            raise self._refuse("length", "positive")
        if by_matrix:
            c = np.array(self.matrix, dtype=float)
            square = c.ndim == 2 and len(c) == c.shape[1]
            if not (square and np.allclose(c, c.T) and np.allclose(c.diagonal(), 1)):
                raise SettingsError(
                    "ErrorCorrelation: the matrix must be symmetric with ones on its diagonal. "
                    "Divide a covariance by the errors, which belong in the observations' `error`."
                )
            object.__setattr__(self, "matrix", c)

    def blocks(self, table: Table, among: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The rows of each block of the rows `among`, and what `between` needs to know of them."""
        for name in (*names(self.by), *filter(None, (self.index, self.along))):
            table.required(name, self)
        if self.quantities is not None:
            among = among[np.isin(table["quantity"][among], names(self.quantities))]
        part = table.take(among)
        places = self._places(part) if len(part) else np.zeros(0)
        labels = label_rows([np.zeros(len(part)), *(part[name] for name in names(self.by))])
        for rows in group_indices(labels):
            if len(rows) > LARGEST_BLOCK:
                raise SettingsError(
                    f"ErrorCorrelation: a block of {len(rows):,} observations exceeds the limit of "
                    f"{LARGEST_BLOCK:,}. Divide them with by=, or thin them."
                )
            if len(rows) > 1:
                yield among[rows], places[rows]

    def between(self, places: np.ndarray) -> np.ndarray:
        """C (n, n) for some rows of one block."""
        if self.matrix is not None:
            return np.asarray(self.matrix)[np.ix_(places, places)]
        if self.along is not None:
            return np.exp(-np.abs(places[:, None] - places))
        from scipy.spatial.distance import cdist

        arcs = 2 * np.arcsin(np.minimum(cdist(places, places) / 2, 1))
        return np.exp(-arcs / Sphere().length(str(self.length)))

    def _places(self, table: Table) -> np.ndarray:
        if self.matrix is not None:
            size, total = len(np.asarray(self.matrix)), table.source.sizes["obs"]
            index = table.rows if self.index is None else table[self.index]
            fits = np.isin(index, np.arange(size)).all() and (self.index or size == total)
            if not fits:
                what = f"{total} observations" if self.index is None else f"column {self.index!r}"
                raise SettingsError(
                    f"ErrorCorrelation: the matrix has rows 0 to {size - 1}, which do not fit the "
                    f"{what}. `index` names a column that gives each observation's row."
                )
            return index.astype(np.int64)
        assert self.length is not None
        if self.along is None:
            if "lon" not in table or "lat" not in table:
                raise ObservationError("ErrorCorrelation needs lon and lat, or a column `along`.")
            Sphere().length(self.length)  # refuses a length that has no unit
            return Sphere().embed([table["lon"], table["lat"]])
        column = table[self.along]
        if column.dtype.kind in "MO":
            return since_epoch(column) / duration(self.length, True)
        return column / table.length_along(self.along, self.length)

    def inverse_root(self, places: np.ndarray) -> np.ndarray:
        """The symmetric C^-1/2, which of all whitenings keeps each row closest to itself."""
        correlation = self.between(places)
        if np.isfinite(correlation).all():
            values, vectors = np.linalg.eigh(correlation)
            if values[0] > 1e-12 * values[-1]:
                return vectors / np.sqrt(values) @ vectors.T
        raise ObservationError(
            "ErrorCorrelation is not positive definite within a block. Check the matrix, look for "
            "observations at one place or with none, and divide them with by=."
        )
