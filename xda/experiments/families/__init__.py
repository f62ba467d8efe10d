"""The scoreboard's rows. Each module here is one family of methods, and is found by being here.

A module has a tuple `ROWS`. The first line of its docstring heads its section of the scoreboard,
and the rest, in Markdown, follows the table. Its rows may bring experiments of their own.
"""
