"""From labels to geometry: coordinates, units, distances, neighbours and blocks.

Start at `layout`. A `Layout` resolves a state's labels once, and gives each variable a `Field`: its
grid from `horizontal.positions`, its levels from `vertical.levels`, and its mask from `masks`.
They go by CF metadata (`labels`), and then by the model families in `conventions`.

`blocks` cuts a grid into pieces of work, and `tasks` runs those at once or as a dask graph.
"""

from xda._released import forwarding

__getattr__ = forwarding(__name__)
