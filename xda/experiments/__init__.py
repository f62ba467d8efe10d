"""Named twin experiments, the methods to run on them, and their scores."""

from xda.experiments.experiment import Experiment, Row

__all__ = ["Experiment", "Row"]
