"""Lets flowsheets, models and states show their picture in a notebook."""

from adjoint.model import Model
from adjoint.state import State
from blocks import Flowsheet
from ceo import Error


def _drawn(subject: Flowsheet | Model | State) -> str:
    from adjoint.drawing import draw

    try:
        return draw(subject).svg()
    except Error:  # a state with no slopes still has its tables
        return ""


for _kind in (Flowsheet, Model, State):
    _kind._drawn = staticmethod(_drawn)
