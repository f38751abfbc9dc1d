"""The report's gradient check: its section, and its line in the header."""

import dataclasses

from adjoint import Model, State, check_gradient
from ceo.errors import Error
from flowtape.output.outcome import Outcome
from flowtape.output.states import saved_point
from flowtape.report import markup

MOST_CHECKED = 100  # decisions: differences converge the plant again for each, which nobody asked to wait for


class CheckSection:
    """The command's own check, or else one that is made at its state."""

    def __init__(self, outcome: Outcome) -> None:
        self._check, self._excuse = outcome.check, ""
        if self._check is None and isinstance(outcome.state, State) and not outcome.interrupted:
            self._run(outcome.state)

    def _run(self, state: State) -> None:
        model = state.model
        assert isinstance(model, Model)
        count = model.x0.size or sum(entry.form.size for entry in state.graph.parameters.values())
        if state.criterion is None or not count:
            return
        if count > MOST_CHECKED:
            self._excuse = markup.note(f"Left out for {count:,} slopes. Run `flowtape check` for it.")
            return
        point = saved_point(state)
        try:
            self._check = check_gradient(model, point["decisions"] | point["parameters"])
        except Error as error:
            self._excuse = markup.note(f"The gradient could not be checked here: {error}", "warning")

    @property
    def failed(self) -> bool:
        """Whether the check was made, and failed."""
        return self._check is not None and not self._check.passed

    def badge(self) -> str:
        """The verdict, for the page's header."""
        if self._check is None:
            return ""
        kind, words = ("failed", "FAILED") if self.failed else ("done", "passed")
        return f'<a href="#gradient-check"><span class="{kind}">Gradient check {words}</span></a>'

    def html(self) -> str:
        """The section."""
        if self._check is None:
            return self._excuse
        headline, *details = self._check.verdict.split("\n")
        verdict = markup.note(headline, "headline") + "".join(markup.note(line, "detail") for line in details)
        gradients, costs, scan = self._check.tables()
        remarks = "".join(markup.note(text, "remark") for text in self._check.remarks.values())
        figures = markup.plots(self._check.plots())
        return (
            f'<div id="gradient-check" class="check-{"failed" if self.failed else "passed"}">{verdict}</div>'
            f"{markup.tables([dataclasses.replace(gradients, note='')])}{remarks}"
            f'<div class="beside"><div>{markup.tables([costs])}{figures}</div>{markup.tables([scan])}</div>'
        )
