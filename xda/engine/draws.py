"""The keys of every random draw that a method makes in an analysis."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xda.kernels import random
from xda.kernels.ensemble.gain import rotation


@dataclass(frozen=True)
class Draws:
    """A seed at one analysis. Each `purpose` has draws of its own, which all components share."""

    seed: int
    cycle: int | None
    time: Any

    def key(self, purpose: str, *more: object) -> int:
        return random.key(self.seed, purpose, self.cycle, *more)

    def dated_key(self, purpose: str) -> int:
        """A key that differs between the times of single analyses too."""
        return random.key(self.seed, purpose, self.time if self.cycle is None else self.cycle)

    def generator(self, purpose: str) -> np.random.Generator:
        return random.generator(self.seed, purpose, self.cycle)

    def rotation(self, members: int) -> np.ndarray:
        """An orthogonal (N, N) that keeps the ensemble's mean."""
        return rotation(members, self.seed, self.cycle)
