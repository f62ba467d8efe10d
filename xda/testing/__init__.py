"""Checks for the authors of model adapters."""

from xda.testing.models import check_model

__all__ = ["check_model"]
