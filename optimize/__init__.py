"""Searches: SQP, BFGS, direct search, fitting, coordination and synthesis."""

from optimize.cases.multistart import multistart
from optimize.cases.sweep import sweep
from optimize.decomposition.coordinate import coordinate
from optimize.fitting import Experiment, fit
from optimize.result import Result, Status
from optimize.solve import solve
from optimize.synthesis.network import synthesize_network
from optimize.synthesis.separation import Separation
from optimize.synthesis.sequence import synthesize_sequence

__all__ = [
    "Experiment",
    "Result",
    "Separation",
    "Status",
    "coordinate",
    "fit",
    "multistart",
    "solve",
    "sweep",
    "synthesize_network",
    "synthesize_sequence",
]
