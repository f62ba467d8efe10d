"""The hypsometric equation: a layer's thickness follows its temperature."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array, hstack
from scipy.sparse.linalg import aslinearoperator

from xda.covariance.balance.base import Balance, Link
from xda.covariance.balance.profiles import (
    Profiles,
    downward_levels,
    require_plain_rows,
    vertical_of,
)
from xda.covariance.models.base import Background
from xda.errors import SettingsError
from xda.grid.earth import GRAVITY
from xda.grid.labels import attribute
from xda.grid.layout import Field

_DRY_AIR = 287.05  # its gas constant, in J/(kg K)
_REFERENCE, _KAPPA = 1e5, 2 / 7  # potential temperature is T (reference / p)^kappa, with p in Pa


@dataclass(frozen=True)
class HydrostaticBalance(Balance):
    """Geopotential from temperature: δΦ(p) = R ∫ δT d ln p, from p to the `fixed` level.

    Args:
        temperature: A variable on levels whose pressures are known.
        geopotential: A geopotential or its height, as its units tell. It lies on the same
            horizontal grid, and may have levels of its own, such as the half levels.
        fixed: Where the geopotential does not change: its own "bottom" or "top" level in each
            column, or a pressure such as "500 hPa".
        potential: Whether the temperature is a potential one, as WRF's is. By default it is if its
            `standard_name`, `long_name` or `description` says so.
    """

    temperature: str
    geopotential: str
    fixed: str = "bottom"
    potential: bool | None = None

    def __post_init__(self) -> None:
        self._check_names("temperature", "geopotential")
        self._check_choice("potential", None, False, True)
        if self.fixed not in ("bottom", "top"):
            self._fixed_level()

    @property
    def sources(self) -> dict[str, list[str]]:
        return {self.geopotential: [self.temperature]}

    def links(self, background: Background, targets: list[str]) -> Iterator[Link]:
        if not targets:
            return
        source, target = map(background.field, (self.temperature, self.geopotential))
        self._require_one_grid(source, target)
        require_plain_rows(self, source, target)
        units, scale = self._in_units(target, "m2 s-2", "m")
        factor = _DRY_AIR * self._in_units(source, "K")[1] / scale
        factor /= GRAVITY if units == "m" else 1.0

        own = self._levels(background, source)
        profiles, exner = Profiles(own, background.wet(source)), np.ones(own.size)
        if self._is_potential(background):
            exner = np.nan_to_num(np.exp(own.ravel()) / _REFERENCE) ** _KAPPA
        levels = self._levels(background, target)
        wet = background.wet(target) & np.isfinite(levels) & (profiles.count > 0)
        if self.fixed == "bottom":
            fixed = np.where(wet, levels, -np.inf).max(axis=0)
        elif self.fixed == "top":
            fixed = np.where(wet, levels, np.inf).min(axis=0)
        else:
            fixed = np.full(target.grid.size, self._fixed_level())
        points, columns = np.flatnonzero(wet), np.nonzero(wet)[1]
        place = csr_array(eye_array(wet.size))[:, points] * factor
        ends = np.concatenate([fixed[columns], levels[wet]])
        difference = hstack([place, -place], "csr")
        thickness = profiles.integral(np.tile(columns, 2), ends, difference)
        yield Link(target, source, thickness @ aslinearoperator(diags_array(exner)))

    def _is_potential(self, background: Background) -> bool:
        if self.potential is not None:
            return self.potential
        variable = background.vector.layout.template.variables[self.temperature]
        labels = (attribute(variable, key) for key in ("standard_name", "long_name", "description"))
        return any("potential" in label.lower() for label in labels)

    def _levels(self, background: Background, field: Field) -> np.ndarray:
        vertical = vertical_of(background, field, "pressure")
        if vertical is None or field.shape[0] < 2:
            raise SettingsError(
                f"HydrostaticBalance needs two or more levels of {field.name!r}, and their "
                "pressures. Give the levels units such as 'hPa', or name a field of pressure "
                "with vertical=."
            )
        return downward_levels(background, field, vertical)[0]

    def _fixed_level(self) -> float:
        wanted = "'bottom', 'top' or a pressure such as '500 hPa'"
        return float(np.log(self._amount("fixed", "Pa", wanted)))
