"""What the author of a method, an operator, a reader or a model convention builds on."""

from xda.covariance.inflation import Inflations
from xda.covariance.localization import Taper
from xda.engine.transform.method import TransformMethod
from xda.grid.conventions import register_convention, unregister_convention
from xda.grid.conventions.base import Convention, MeshTables, StaggeredDimension
from xda.grid.conventions.formulas import Formula, Recipe
from xda.io.readers.protocol import Source
from xda.io.readers.registry import register_reader
from xda.kernels.ensemble.etkf import etkf_weights
from xda.obs.operators import Operator

__all__ = [
    "Convention",
    "Formula",
    "Inflations",
    "MeshTables",
    "Operator",
    "Recipe",
    "Source",
    "StaggeredDimension",
    "Taper",
    "TransformMethod",
    "etkf_weights",
    "register_convention",
    "register_reader",
    "unregister_convention",
]
