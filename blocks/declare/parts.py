"""Block types: a user's function, and what it may declare while it is recorded."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from blocks.declare.declarations import Declared, check_counts, declaring
from blocks.declare.recipes import is_built_in, recipe_for
from blocks.declare.row import recording_of
from blocks.declare.tape_check import TapeCheck
from blocks.graph.equipment import Equipment
from blocks.graph.errors import FlowsheetError
from blocks.graph.ports import Form, flatten, nodes_of
from blocks.graph.recording import Recording, StreamRole
from blocks.graph.stream import Stream
from blocks.graph.substances import inherited, note_fluids
from ceo import Var
from ceo.aliases import Floats, Vector
from ceo.errors import listing, suggestion
from ceo.host.cache import Level, remembered
from ceo.recording.recorder import Strategy, first_that_records, recording
from ceo.tape.tape import Tape

REQUIRED = inspect.Parameter.empty
_SOON_RECORDED = 200  # arguments of operations; a shorter tape is recorded as soon as read from the disk


class Part:
    """What can be added to a flowsheet. Its parameters are input ports; keyword-only ones are settings."""

    def __init__(self, function: Callable[..., Any], skip: int = 0, *, wraps_user: bool = False) -> None:
        """`wraps_user` says that a function of ours runs a user's code."""
        functools.update_wrapper(self, function)
        self.function, self.built_in = function, is_built_in(function) and not wraps_user
        self.name: str = getattr(function, "__name__", type(function).__name__)
        self.inputs: dict[str, Any] = {}  # with their defaults
        self.settings: dict[str, Any] = {}
        self.equipment: Equipment[Vector] | None = None
        self.integer_settings: tuple[str, ...] = ()  # those that may be given integer decisions
        self.any_inputs = False  # it has a **parameter, which takes ports of any name
        for parameter in list(inspect.signature(function).parameters.values())[skip:]:
            if parameter.kind is parameter.VAR_KEYWORD:
                self.any_inputs = True
            elif parameter.kind in (parameter.VAR_POSITIONAL, parameter.POSITIONAL_ONLY):
                raise FlowsheetError(
                    f"The parameter {parameter.name!r} of {self.name!r} cannot be given by name. "
                    "Wrap the function in one with plain parameters, or take `**inputs`."
                )
            else:
                kind = self.settings if parameter.kind is parameter.KEYWORD_ONLY else self.inputs
                kind[parameter.name] = parameter.default

    def bind(self, name: str, given: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        """The inputs and the settings of a new instance, with their defaults."""
        if not self.settings and tuple(given) == tuple(self.inputs):
            return given, {}
        ports = {port: given.get(port, default) for port, default in self.inputs.items()}
        settings = {setting: given.get(setting, default) for setting, default in self.settings.items()}
        for key, value in given.items():
            if key in settings:
                if key in self.integer_settings:
                    continue
                if isinstance(value, Var | Stream) and any(
                    isinstance(s, Var) for s in flatten(value, key)[1]
                ):
                    raise FlowsheetError(
                        f"{key!r} of block {name!r} is a setting, fixed when the block is recorded, and "
                        "cannot take a variable. Make it an input port: move it before the `*` among the "
                        "parameters."
                    )
            elif key not in ports:
                if not self.any_inputs:
                    raise FlowsheetError(
                        f"Block {name!r} has no input {key!r}. {suggestion(key, [*ports, *settings])}"
                    )
                ports[key] = value
        missing = [key for table in (ports, settings) for key, value in table.items() if value is REQUIRED]
        if missing:
            raise FlowsheetError(
                f"Block {name!r} is not given {listing(missing)}. Pass each by name to `add`."
            )
        return ports, settings

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        """Run the function as it is: on numbers, or as a piece of another block."""
        returned = self.function(*arguments, **keywords)
        return inherited(returned, arguments, keywords, self.built_in)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name}({', '.join([*self.inputs, *self.settings])})>"


def named_outputs(returned: object, name: str) -> Mapping[str, Any]:
    """Check that a block or a unit returned its outputs by name."""
    if not isinstance(returned, Mapping) or not all(isinstance(key, str) for key in returned):
        raise FlowsheetError(
            f"{name!r} returned {type(returned).__name__}, but must return a dict of its output ports, "
            'such as {"out": flows}.'
        )
    return returned


def with_settings(inputs: dict[str, Any], settings: dict[str, Any]) -> dict[str, Any]:
    """The arguments of a block's function. An input named as a setting holds that setting's variables."""
    return inputs | {
        name: setting.with_variables(inputs[name]) if name in inputs else setting
        for name, setting in settings.items()
    }


class Block(Part):
    """A block type. It is recorded once for each combination of shapes and settings in a flowsheet."""

    stream_role: StreamRole | None = None

    def record(
        self,
        label: str,
        forms: dict[str, Form],
        settings: dict[str, Any],
        typical: Callable[[], Floats] | None = None,
    ) -> Recording:
        """Run the function on variables, and then on numbers about the `typical` inputs, to check the tape.

        `label` names the instance in errors.
        """
        # Our own code has its own tests, and need not wait for a check.
        checked = not self.built_in or not all(map(is_built_in, settings.values()))

        def compute(inputs: dict[str, Any]) -> Any:
            return self.function(**with_settings(inputs, settings))

        def attempt(strategy: Strategy) -> Recording:
            again = functools.partial(self._record, strategy, label, forms, settings)
            recorded, tape = again()
            recorded.stream_role = self.stream_role
            if checked:
                TapeCheck(recorded, label, self.function, compute, again).run(
                    typical and typical(), tape.hashed
                )
            return recorded

        qualified = getattr(self.function, "__qualname__", None)
        recipe = None
        if not checked and qualified and "<" not in qualified:  # a lambda or a closure has no name of its own
            recipe = recipe_for((self.function.__module__, qualified), label, forms, settings)
        return remembered(
            recipe,
            lambda: first_that_records(attempt, self.function, arrays=checked),
            Level.DISK,
            _worth_keeping,
        )

    def _record(
        self, strategy: Strategy, label: str, forms: dict[str, Form], settings: dict[str, Any]
    ) -> tuple[Recording, Tape]:
        shapes = ", ".join(f"{name!r} is {form}" for name, form in forms.items())
        with recording(f"block {label!r}", shapes, strategy) as tape:
            given = {name: (form, list(form.inputs(tape))) for name, form in forms.items()}
            arguments = {name: form.variables(tape, nodes) for name, (form, nodes) in given.items()}
            declared = Declared(tape)
            with declaring(declared):
                returned = named_outputs(strategy.code(**with_settings(arguments, settings)), self.name)
            results = {
                name: nodes_of(tape, value, f"The output {name!r}") for name, value in returned.items()
            }
            check_counts(declared)
            recorded = recording_of(self.name, declared, given, results)
            if not self.built_in:
                note_fluids(recorded, arguments, declared.taken, returned)
            return recorded, tape


def _worth_keeping(recorded: Recording) -> bool:
    return recorded.size > _SOON_RECORDED and recorded.fingerprint is not None


def block(function: Callable[..., Mapping[str, Any]]) -> Block:
    """Turn a function into a block type.

    Its parameters are input ports, and the keys of the dict that it returns are output ports. Keyword-only
    parameters are settings: any Python value, fixed when the tape is recorded.
    """
    return Block(function)


def stream_block(role: StreamRole) -> Callable[[Callable[..., Mapping[str, Any]]], Block]:
    """As `block`, for a built-in one that tells of the phases of streams."""

    def decorate(function: Callable[..., Mapping[str, Any]]) -> Block:
        made = Block(function)
        made.stream_role = role
        return made

    return decorate


Builder: TypeAlias = Any  # the Flowsheet that a unit adds its blocks to, or what runs them at once


class Unit(Part):
    """A part that is made of blocks."""


def unit(function: Callable[..., Mapping[str, Any]]) -> Unit:
    """Turn `function(fs, inputs..., *, settings...)`, which adds blocks to `fs`, into one addable part.

    What it adds is named "unit.block". It returns a dict of the unit's output ports. Its recycles are its
    own affair: they are always converged together with its blocks.
    """
    return Unit(function, skip=1)


def takes_integers(*settings: str) -> Callable[[Unit], Unit]:
    """Put above `@unit`, it lets these settings be variables. The unit checks them itself."""

    def decorate(made: Unit) -> Unit:
        made.integer_settings = settings
        return made

    return decorate
