"""Fitting a model's decisions to measurements, by least squares or maximum likelihood."""

from optimize.fitting.estimation import fit
from optimize.fitting.experiments import Experiment
from optimize.fitting.report import FitResult

__all__ = ["Experiment", "FitResult", "fit"]
