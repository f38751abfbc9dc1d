"""Searches: SQP, BFGS, direct search, fitting, coordination and synthesis."""

from typing import TYPE_CHECKING

from ceo.lazy import on_first_use

if TYPE_CHECKING:
    from optimize.cases.multistart import multistart
    from optimize.cases.sweep import sweep
    from optimize.decomposition.coordinate import coordinate
    from optimize.fitting import Experiment, fit
    from optimize.result import Result, Status
    from optimize.solving import solve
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

__getattr__ = on_first_use(
    globals(),
    {
        "multistart": "cases.multistart",
        "sweep": "cases.sweep",
        "coordinate": "decomposition.coordinate",
        "Experiment": "fitting",
        "fit": "fitting",
        "Result": "result",
        "Status": "result",
        "solve": "solving",
        "synthesize_network": "synthesis.network",
        "Separation": "synthesis.separation",
        "synthesize_sequence": "synthesis.sequence",
    },
)
