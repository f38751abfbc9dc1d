"""Searches: SQP, BFGS, direct search, fitting, coordination and synthesis."""

from optimize.cases.multistart import multistart
from optimize.cases.sweep import sweep
from optimize.fitting import Experiment, fit
from optimize.result import Result, Status
from optimize.solve import solve

__all__ = ["Experiment", "Result", "Status", "fit", "multistart", "solve", "sweep"]
