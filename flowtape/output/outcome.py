"""What a command hands back, and its form as JSON."""

from __future__ import annotations

import dataclasses
import json
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from blocks.display.picture import Picture
    from blocks.display.plots import Plot
    from blocks.display.tables import Table
    from blocks.process.glossary import Glossary
    from optimize.core.result import Result

FORMAT = 1


@dataclass
class Outcome:
    """The result of a command, from which its text, its JSON, its report and its exit status all follow."""

    title: str  # what was worked on, such as the flowsheet's name
    success: bool = True
    criterion: float | None = None
    message: str = ""  # how it ended; on failure, why
    tables: Sequence[Table] = ()  # printed, and shown in the report
    data: Mapping[str, Any] = field(default_factory=dict)  # further keys of the JSON object
    figures: Callable[[], Sequence[Figure | Plot]] = list  # called only for a report
    # For the report, by title. A function draws one in the system of units that it is given.
    pictures: Mapping[str, Picture | Callable[[str], Picture]] = field(default_factory=dict)
    state: Any = None  # a State, or a Model if there is none: the report shows its flowsheet and streams
    units: str = "declared"  # of the tables that are printed or saved, and in which the report opens
    criterion_name: str = ""  # unless it is the criterion of the flowsheet
    check: Any = None  # the gradient comparison, if the command made it; if not, the report does
    interrupted: bool = False  # by Ctrl-C; the outcome is the best so far
    warnings: Sequence[str] = ()  # that hold at the result; those of `state` unless others are given

    def __post_init__(self) -> None:
        self.warnings = self.warnings or getattr(self.state, "warnings", ())
        # A command shows its warnings by themselves, so the tables need not repeat them.
        self.tables = [_without(table, self.warnings) for table in self.tables]

    @cached_property
    def glossary(self) -> Glossary | None:
        """The units and the labels of its flowsheet."""
        from adjoint import State
        from blocks import Flowsheet, process

        if self.state is None:
            return None
        if isinstance(self.state, State):
            return self.state.glossary
        return process.glossary.Glossary(
            self.state.declared if isinstance(self.state, Flowsheet) else self.state.graph
        )

    @classmethod
    def of(cls, title: str, result: Result, **more: Any) -> Outcome:
        """The outcome of a search."""
        fields: dict[str, Any] = {"success": result.success, "interrupted": result.status == "interrupted"}
        fields |= {"tables": result.tables(), "figures": result.plots, "warnings": result.warnings}
        fields |= {"criterion_name": result.criterion_name()} | more
        return cls(title, criterion=result.fun, message=result.message, **fields)


def _without(table: Table, warnings: Sequence[str]) -> Table:
    lines = [line for line in table.note.split("\n") if line.removeprefix("Warning: ") not in warnings]
    note = "\n".join(lines)
    return table if note == table.note else dataclasses.replace(table, note=note)


def plain(value: Any) -> Any:
    """A value in the types of JSON. A number that is not finite becomes null."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if hasattr(value, "_asdict"):
        return plain(value._asdict())
    if dataclasses.is_dataclass(value):
        return {
            entry.name: plain(getattr(value, entry.name)) for entry in dataclasses.fields(value) if entry.repr
        }
    if isinstance(value, Mapping):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, Sequence):
        return [plain(entry) for entry in value]
    return str(value)


def as_json(command: str | None, outcome: Outcome, warnings: Sequence[str] = ()) -> str:
    """The one object that `--json` prints."""
    head = {
        "format": FORMAT,
        "command": command,
        "success": bool(outcome.success),
        "criterion": outcome.criterion,
        "message": outcome.message,
        "warnings": warnings,
    }
    rest = {key: value for key, value in outcome.data.items() if key not in head}
    return json.dumps(plain(head | rest), indent=2, allow_nan=False)
