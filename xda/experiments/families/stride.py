"""Coarse analyses

Strides of 3, 5 and 7 keep about 11%, 4% and 2% of the columns. All rows have the settings of the
full analysis. [Coarse analysis](stride.md) explains the two kinds of interpolation.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from xda.covariance.inflation import MultiplicativeInflation
from xda.covariance.localization import GaspariCohn
from xda.engine.blocks.mapping import Block, Kernel
from xda.engine.blocks.reach import Reach
from xda.engine.step import Step
from xda.engine.transform.method import Transform
from xda.errors import SettingsError
from xda.experiments.experiment import Row
from xda.experiments.setups import QUASI_GEOSTROPHIC
from xda.grid.horizontal.base import Grid
from xda.grid.stencil import Stencil
from xda.grid.tasks import Result
from xda.methods.ensemble.etkf import LETKF


@dataclass(frozen=True)
class InterpolatedIncrements(LETKF):
    """For comparison: each member's increment, not the weights, is interpolated from the nodes."""

    def work(self, step: Step, found: list[Result], reach: Reach | None) -> Transform:
        return _Increments(step, self.weigh, found, reach)


class _Increments(Transform):
    def __call__(self, grid: Grid) -> tuple[Kernel, list[tuple]]:
        kernel, inputs = super().__call__(grid)
        if self.reach is None or self.reach.stride == 1 or len(inputs) > 1:
            raise SettingsError("InterpolatedIncrements needs a stride, and a state of one block.")
        stencil = self.reach.coarse(grid).stencil(np.arange(grid.size))
        return partial(_interpolate_increments, kernel, stencil), inputs


def _interpolate_increments(kernel: Kernel, stencil: Stencil, block: Block, *inputs: Any) -> None:
    priors = [slab.values.copy() for slab in block.slabs]
    kernel(block, *inputs)
    for slab, prior in zip(block.slabs, priors, strict=True):
        at_nodes = (slab.values - prior)[..., stencil.index.T]
        slab.values[:] = prior + np.einsum("nlsc,cs->nlc", at_nodes, stencil.weight)


def _row(label: str, kind: type[LETKF], stride: int) -> Row:
    inflation = MultiplicativeInflation(1.04, when="posterior")
    method = kind(localization=GaspariCohn(12), inflation=inflation, stride=stride)
    return Row(QUASI_GEOSTROPHIC, label, method, 16, may_diverge=kind is InterpolatedIncrements)


_SHARES = {3: "11%", 5: "4%", 7: "2%"}
ROWS = (
    _row("full analysis", LETKF, 1),
    *(_row(f"weights from {share}", LETKF, k) for k, share in _SHARES.items()),
    *(_row(f"increments from {share}", InterpolatedIncrements, k) for k, share in _SHARES.items()),
)
