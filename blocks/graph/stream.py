"""A material stream."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NoReturn, Protocol

import numpy as np

from blocks.graph.errors import FlowsheetError
from ceo.aliases import Scalar, Vector
from ceo.tape.foreign import in_si, labels_of
from ceo.tape.variable import Var, as_ndarray, wrapped

NO_FLOW = 1e-30  # mol/s: less than a molecule in a week. A stream with no more than this is empty


class Substance(Protocol):
    """What tells one component from another."""

    @property
    def name(self) -> str:
        """As the user gave it."""

    @property
    def cas(self) -> str | None:
        """Its CAS number, unless it was made by hand."""


@dataclass(eq=False)
class Fluid:
    """What the numbers of a stream stand for, as far as is known: its components, and its property model."""

    components: Sequence[Substance] = ()
    model: Any = None


@dataclass(frozen=True, eq=False)
class Stream:
    """Component flows in mol/s, temperature in K and pressure in Pa. Each may be a number or a variable."""

    flows: Vector
    T: Scalar
    P: Scalar

    components: Sequence[Substance] = field(default=(), kw_only=True, repr=False)  # if they are known
    # The property model that made it, by which alone its T and P tell how far it has boiled.
    maker: Any = field(default=None, kw_only=True, repr=False)

    labels: ClassVar[Sequence[tuple[object, ...]]] = ()  # of its flows, if they came as a pandas Series
    __array_ufunc__ = None  # arithmetic on a whole stream has no meaning

    def __post_init__(self) -> None:
        if isinstance(self.flows, Mapping):
            raise FlowsheetError("A Stream's flows are a list in the order of the components, not a dict.")
        flows = as_ndarray(in_si(self.flows, "mol/s"))
        vars(self).update(T=in_si(self.T, "K"), P=in_si(self.P, "Pa"))  # which a frozen class allows
        if labels := labels_of(self.flows):
            vars(self)["labels"] = labels
        if flows.ndim != 1 or np.ndim(self.T) or np.ndim(self.P):
            raise FlowsheetError(
                f"A Stream takes a list of flows, one T and one P, not shapes {flows.shape}, "
                f"{np.shape(self.T)} and {np.shape(self.P)}. Write Stream([20, 80], T=300, P=1e5)."
            )
        for entry in (*(flows.tolist() if flows.dtype.kind not in "fiub" else ()), self.T, self.P):
            if not isinstance(entry, Var) and (isinstance(entry, str) or not hasattr(entry, "__float__")):
                raise FlowsheetError(
                    f"A Stream holds {entry!r}. Its flows, T and P are numbers or variables."
                )
        object.__setattr__(self, "flows", wrapped(flows) if flows.dtype == object else flows.astype(float))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"maker": None}  # a user's model may be one that cannot be pickled

    def of(self, fluid: "Fluid") -> "Stream":
        """The same numbers, known to be of this fluid."""
        known = object.__new__(Stream)
        vars(known).update(vars(self), components=fluid.components, maker=fluid.model)
        return known

    def _refuse_arithmetic(self, other: object) -> NoReturn:
        raise FlowsheetError(
            "A whole Stream takes no arithmetic. Use `units.mixer`, or its `flows`, `T` and `P`."
        )

    __add__ = __radd__ = __sub__ = __mul__ = __rmul__ = __truediv__ = _refuse_arithmetic

    @property
    def total(self) -> Scalar:
        """The total flow in mol/s."""
        return self.flows.sum()
