"""Coarse analyses

Strides of 3, 5 and 7 keep about 11%, 4% and 2% of the columns. All rows have the settings of the
full analysis. [Coarse analysis](stride.md) explains the two kinds of interpolation.
"""

from dataclasses import dataclass

import numpy as np

from xda.engine.blocks.reach import Reach
from xda.engine.blocks.update import BlockKernel, block_kernel
from xda.engine.blocks.variable import Block
from xda.engine.step import Step
from xda.engine.transform.local import LocalAnalysis
from xda.errors import SettingsError
from xda.experiments.experiment import Row
from xda.experiments.families.ensemble_kalman import QG_LETKF
from xda.experiments.setups import QUASI_GEOSTROPHIC
from xda.grid.horizontal.base import Grid
from xda.grid.stencil import Stencil
from xda.grid.tasks import Result
from xda.methods.ensemble.etkf import LETKF


@dataclass(frozen=True)
class InterpolatedIncrements(LETKF):
    """For comparison: each member's increment, not the weights, is interpolated from the nodes."""

    def local_analysis(
        self, step: Step, departures: list[Result], reach: Reach | None
    ) -> LocalAnalysis:
        return _Increments(step, self.weigh, departures, reach)


class _Increments(LocalAnalysis):
    def kernels(self, grid: Grid) -> list[Result]:
        kernel, *others = super().kernels(grid)
        if self.reach is None or self.reach.stride == 1 or others:
            raise SettingsError("InterpolatedIncrements needs a stride, and a state of one block.")
        stencil = self.reach.coarse(grid).stencil(np.arange(grid.size))
        return [block_kernel(self.step, _interpolate_increments, kernel, stencil)]


def _interpolate_increments(block: Block, kernel: BlockKernel, stencil: Stencil) -> None:
    priors = [variable.values.copy() for variable in block.variables]
    kernel(block)
    for variable, prior in zip(block.variables, priors, strict=True):
        at_nodes = (variable.values - prior)[..., stencil.index.T]
        variable.values[:] = prior + np.einsum("nlsc,cs->nlc", at_nodes, stencil.weight)


def _row(label: str, kind: type[LETKF], stride: int) -> Row:
    method = kind(QG_LETKF.localization, QG_LETKF.inflation, stride=stride)
    return Row(QUASI_GEOSTROPHIC, label, method, 16, may_diverge=kind is InterpolatedIncrements)


_SHARES = {3: "11%", 5: "4%", 7: "2%"}
ROWS = (
    _row("full analysis", LETKF, 1),
    *(_row(f"weights from {share}", LETKF, k) for k, share in _SHARES.items()),
    *(_row(f"increments from {share}", InterpolatedIncrements, k) for k, share in _SHARES.items()),
)
