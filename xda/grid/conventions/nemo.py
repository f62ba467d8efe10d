"""NEMO: a C grid whose points all share `y` and `x`, so that only names tell them apart."""

from xda.grid.conventions.base import Convention

CONVENTION = Convention(
    "NEMO",
    names={
        "longitude": "(?i)glam[tuvf]",
        "latitude": "(?i)gphi[tuvf]",
        "time": "(?i)time_counter",
        "sea_mask": "(?i)[tuvfw]mask",
        "u": "(?i)u(mask|n|b|oce)|(glam|gphi)_?u|[vs]ozocrtx|sozotaux|tauuo|ssu",
        "v": "(?i)v(mask|n|b|oce)|(glam|gphi)_?v|[vs]omecrty|sometauy|tauvo|ssv",
        "other_point": "(?i)[fw]mask|glamf|gphif",
        "geometry": "gdep[tw]_1d|mbathy",
    },
    mesh_levels={"z": "depth{point}", "nav_lev": "depth{point}"},
)
