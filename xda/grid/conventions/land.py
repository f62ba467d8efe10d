"""Land models, which store a list of points and leave the sea out."""

import xarray as xr

from xda.grid.conventions.base import Convention

_LISTS = "(grid|land|cols|pfts)1d"


def _on_land(state: xr.Dataset) -> dict[str, xr.Variable]:
    names = [f"{kind}1d_active" for kind in ("land", "cols", "pfts")]
    if not {"lev", "ilev", "z_t"} & set(state.dims):  # merged with the air or the sea
        names.append("landmask")
    return {name: state.variables[name] > 0 for name in names if name in state.variables}


CLM = Convention(
    "CLM",
    recognised_by=["levgrnd", "levsoi", "lndgrid", "grid1d_lon"],
    names={
        "longitude": _LISTS + "_lon",
        "latitude": _LISTS + "_lat",
        "depth": "lev(grnd|soi|lak|dcmp)",
        "constant": _LISTS + r"_\w+|area|landfrac|D?Z(SOI|LAKE)|WATSAT|SUCSAT|BSW|HKSAT",
    },
    masks=_on_land,
    notes="Lists of grid cells, columns and plant types, each at its own positions. The masks "
    "`landmask`, `cols1d_active` and `pfts1d_active`. Soil depths from `levgrnd` and `levsoi`.",
)

JULES = Convention(
    "JULES",
    recognised_by=["title=JULES", "soil tile latitude longitude"],
    notes="Land points stored as a single row (`y` = 1) are read as a list of points.",
)
