"""Fitting a model's decisions to measurements, by bounded least squares."""

from optimize.fitting.experiments import Experiment, fit
from optimize.fitting.report import FitResult

__all__ = ["Experiment", "FitResult", "fit"]
