"""The observation table, operators and quality control.

Start at `plan`. A `Plan` takes a `table`, gives each quantity one of the `sources` of H(x), and
divides its rows into pieces of nearby observations. The usual source is an `interpolation` of the
state, which may then pass through one of the `operators`. `linear` gives the tangent of it all.

`quality` flags rows before any state is seen, and `status` lists the reasons.
"""
