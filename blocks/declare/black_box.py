"""Blocks around code that cannot be recorded."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from blocks.declare.parts import Block
from blocks.graph.errors import FlowsheetError
from blocks.graph.ports import Form, lay_out
from blocks.graph.recording import Recording
from blocks.graph.stream import Stream
from ceo.aliases import Floats

Shape: TypeAlias = int | Sequence[int] | Stream  # of an output


@dataclass(frozen=True)
class ExternalCode:
    """The Python code of an external block."""

    function: Callable[..., Any]
    jacobian: Callable[..., Any] | None
    settings: dict[str, Any]
    precision: float
    # From the flat inputs and the adjoints of the outputs to those of the inputs, if `jacobian` costs more.
    reverse: Callable[[Floats, Floats], Floats] | None = None


def _form(name: str, shape: Shape) -> Form:
    if isinstance(shape, Stream):
        return Form(shape.flows.shape, stream=True)
    sizes = (shape,) if isinstance(shape, int) else shape
    if not isinstance(sizes, tuple | list) or not all(isinstance(size, int) and size >= 0 for size in sizes):
        raise FlowsheetError(
            f"The shape of the output {name!r} is {shape!r}. Give () for a scalar, (3,) for three entries, "
            "or a Stream like those that it returns."
        )
    return Form(tuple(sizes))


class External(Block):
    """A block type whose function is called with numbers each time."""

    def __init__(
        self,
        function: Callable[..., Any],
        outputs: Mapping[str, Shape],
        jacobian: Callable[..., Any] | None = None,
        precision: float = 1e-15,
        starter: bool = False,
        reverse: Callable[[Floats, Floats], Floats] | None = None,
    ) -> None:
        super().__init__(function)
        if not isinstance(outputs, Mapping):
            raise FlowsheetError(
                f'The outputs of {self.name!r} must map names to shapes, as in {{"out": (3,)}}.'
            )
        if not 0 < precision <= 1e-6:
            raise FlowsheetError(
                f"The precision of {self.name!r} is {precision}. Give one between 1e-16 and 1e-6."
            )
        self.outputs = {name: _form(name, shape) for name, shape in outputs.items()}
        self.jacobian, self.precision, self.starter, self.reverse = jacobian, precision, starter, reverse

    def record(
        self,
        label: str,
        forms: dict[str, Form],
        settings: dict[str, Any],
        typical: Callable[[], Floats] | None = None,
    ) -> Recording:
        """Describe the block for these shapes. Nothing is run."""
        outputs = lay_out(self.outputs.items(), sum(form.size for form in forms.values()))
        routine = ExternalCode(self.function, self.jacobian, settings, self.precision, self.reverse)
        return Recording(self.name, lay_out(forms.items()), outputs, black_box=routine, starter=self.starter)


def external(
    function: Callable[..., Any],
    outputs: Mapping[str, Shape],
    jacobian: Callable[..., Any] | None = None,
    *,
    precision: float = 1e-15,
) -> Block:
    """A block type around code that cannot be recorded, such as a property package.

    `function` takes numbers and returns a dict of outputs; `outputs` maps their names to shapes.
    `jacobian` takes the same arguments. It returns {(output, input): array}, in which a missing pair is
    zero; or {output: {input: array}}; or one matrix of all outputs by all inputs. Without it the slopes come
    from differences, with steps suited to `precision`, the relative accuracy of the function's results.
    """
    return External(function, outputs, jacobian, precision)


def starter(function: Callable[..., Any], outputs: Mapping[str, Shape]) -> Block:
    """A block type that only computes guesses, on numbers, when a loop starts cold.

    Its outputs may serve as nothing but guesses of unknowns and recycles, so it needs no derivative.
    It may also return a text under "remark", which is shown only if the loop then fails.
    """
    return External(function, outputs, starter=True)
