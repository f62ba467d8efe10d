"""Whether a function of the whole state reads each observation's own place, as local OI assumes.

If it does, H of an error times a wave is H of the error, times the wave at the observation. The
waves have the covariance's scale, so what fails that test is what would spoil the analysis.
"""

import numpy as np

from xda.covariance.models.base import Term
from xda.engine.blocks.reach import Reach
from xda.engine.step import Step
from xda.errors import SettingsError
from xda.grid.horizontal.base import Grid
from xda.grid.layout import Array, Field
from xda.grid.tasks import Result
from xda.kernels.random import numbered_generator
from xda.obs.plan import Piece, Quantity
from xda.obs.position import horizontal_position
from xda.obs.sample import Sample

_STEP = 1e-4  # of the differences, as a share of the errors
_WAVENUMBERS = (1.3, 1.1, 0.9, 0.37, 0.31, 0.23)  # per correlation length
_ALLOWED = 0.05  # of an observation's spread, besides what its own grid cell explains


def at_one_place(
    terms: list[Term], step: Step, quantity: Quantity, reach: Reach, changes: list[Result]
) -> list[Result]:
    """The `changes` of H in each piece of a factor ensemble, once every row has passed the test."""
    layout, source = step.setup.layout, quantity.source
    pieces = [piece for piece in step.plan.pieces if piece.source is source]
    fields = [f for f in map(layout.field, layout.state_variables()) if f.grid.positions]
    places = {f.grid: np.nan_to_num(layout.space.embed(f.grid.positions)) for f in fields}
    placed = [piece.points for piece in pieces if piece.points is not None]
    if not placed or not places or not any(term.horizontal for term in terms):
        return changes
    random, table = numbered_generator(0), step.table.take(quantity.rows)
    length, count = _length(terms, max(places.values(), key=len), placed), placed[0].shape[1]
    axes = np.linalg.qr(random.normal(size=(count, count)))[0]
    waves = np.array([k / length * axes[i % count] for i, k in enumerate(_WAVENUMBERS)])
    runs = []
    for wave in waves:
        draws = [random.normal(size=1 if t.root is None else t.root.shape[1]) for t in terms]
        errors = {field.name: _error(terms, step, field, draws) for field in fields}
        for shape in (np.ones_like, np.cos, np.sin):
            moved = {}
            for field in map(layout.field, layout.state_variables()):
                x, change = step.prior[field.name][:1], np.zeros(())
                if field.name in errors:
                    pattern = shape(places[field.grid] @ wave).reshape(field.grid.shape)
                    change = errors[field.name] * pattern
                # Every member but the first is moved.
                later = np.arange(layout.members).clip(0, 1).reshape(-1, *[1] * len(field.shape))
                moved[field.name] = x + later * change
            runs.append(source.run(step.tasks, step.prior.replace(moved), table))
    jobs, unused = [], step.table.given_status() != 0
    for located in reach.locations:
        unused[located.rows] |= located.status != 0
    for piece, own, samples in zip(pieces, changes, zip(*runs, strict=True), strict=True):
        cell = None if piece.points is None else _cell(step, piece, places, waves)
        if cell is not None:
            cell[:, unused[piece.rows]] = np.nan  # which passes
        phases = None if piece.points is None else waves @ piece.points.T
        jobs.append((own, list(samples), phases, cell, piece.quantity))
    return step.tasks.map(_checked, jobs)


def _length(terms: list[Term], grid: np.ndarray, observed: list[np.ndarray]) -> float:
    """About the shortest distance over which a correlation falls to 0.6, or the grid's extent."""
    points, lengths = np.vstack(observed), []
    for point in points[:: max(len(points) // 8, 1)]:
        here = grid[[np.linalg.norm(grid - point, axis=1).argmin()]]
        distance = np.linalg.norm(grid - here, axis=1)
        least = np.min([t.horizontal(grid, here)[:, 0] for t in terms if t.horizontal], axis=0)
        lengths.append(distance[least < 0.6].min(initial=distance.max()))
    return min(lengths) or 1.0


def _error(terms: list[Term], step: Step, field: Field, draws: list[np.ndarray]) -> Array:
    """A step along a field's errors, with a draw of each term's modes that serves all columns."""
    members, first = step.prior[field.name], 1
    error, flat = 0 * members[0], (1,) * (len(field.shape) - len(field.row_shape))
    for term, draw in zip(terms, draws, strict=True):
        factors, first = members[first : first + term.count] - members[0], first + term.count
        if term.horizontal is None or (term.rows is not None and field.name not in term.rows):
            continue
        rows = np.ones(field.row_shape)
        if term.root is not None and term.rows is not None:
            rows = term.rows[field.name] @ draw
        error = error + np.sqrt((factors**2).sum(axis=0)) * rows.reshape((*field.row_shape, *flat))
    return _STEP * np.nan_to_num(error)


def _cell(
    step: Step, piece: Piece, places: dict[Grid, np.ndarray], waves: np.ndarray
) -> np.ndarray:
    """How far (waves, n) the phase differs at the grid points around each observation."""
    position = horizontal_position(step.table.take(piece.rows), step.setup.layout.space)
    assert position is not None
    assert piece.points is not None
    cell = np.zeros((len(piece.rows), len(waves)))
    for grid, points in places.items():
        around = grid.locate(position)
        phases = np.abs((points[around.index] - piece.points[:, None]) @ waves.T)
        cell = np.maximum(cell, np.where(around.weight[..., None] > 1e-9, phases, 0).max(axis=1))
    return cell.T


def _checked(
    changes: np.ndarray,
    runs: list[Sample],
    phases: np.ndarray | None,
    cell: np.ndarray | None,
    quantity: str,
) -> np.ndarray:
    if phases is None or cell is None:
        return changes
    found = np.array([run.values[:, 1] - run.values[:, 0] for run in runs]) / _STEP
    plain, waved = found[::3], found[1::3] + 1j * found[2::3]
    spread = np.maximum(np.linalg.norm(changes, axis=(1, 2)), np.abs(plain))
    allowed = (_ALLOWED + 1.2 * cell) * spread + 1e-13 * np.abs(runs[0].values[:, 0]) / _STEP
    if (away := (np.abs(waved - np.exp(1j * phases) * plain) > allowed).any(axis=0)).any():
        raise SettingsError(
            f"The operator for {quantity!r} reads columns away from {away.sum()} of its "
            "observations, or differences between columns, and local OI takes each to lie at one "
            "place. Use OI without localization, or Var3D."
        )
    return changes
