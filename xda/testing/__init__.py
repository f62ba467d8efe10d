"""Checks for the authors of methods and of model adapters."""

from xda.testing.laws.runner import check_method
from xda.testing.models import check_model

__all__ = ["check_method", "check_model"]
