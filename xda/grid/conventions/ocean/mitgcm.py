"""MITgcm: a C grid with dimensions for each kind of point, and cells that are partly open."""

from xda.grid.conventions.base import Convention

CONVENTION = Convention(
    "MITgcm",
    recognised_by=["XC YC", "hFacC", "HFacC", "MITgcm_version=."],
    names={
        "wet_fraction": "[hH]Fac[CWS]",
        "geometry": "[hH]Fac[CWS]",
        "constant": "[hH]Fac[CWS]|Depth|rA[wsz]?|d[xy][CGFUV]|dr[CF]|PHref[CF]|rhoRef|R[CFLU]"
        "|R_low|Ro_surf|fCoriG?|(Angle)?(CS|SN)|iter",
    },
    notes="The masks `maskC`, `maskW` and `maskS`, or the open fractions `hFacC`, `hFacW` and "
    "`hFacS`. NetCDF files, or a Dataset from xmitgcm.",
)
