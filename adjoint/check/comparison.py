"""The gradient check: four methods side by side, differences against their step, and a verdict."""

import html
import time
from dataclasses import dataclass

import numpy as np

from adjoint.check.isolated_blocks import isolate
from adjoint.check.methods import Methods
from adjoint.check.partials import Suspect, check_partials
from adjoint.check.remarks import Explainer
from adjoint.check.step_scan import STEPS, StepScan
from adjoint.model import Model
from adjoint.runtime.compiled_plant import Point
from adjoint.runtime.workspace import new_query
from blocks import process
from blocks.display.amounts import Phrase, amount, joined, quantity
from blocks.display.plots import BLACK, Line, Plot, PlotAxis
from blocks.display.tables import Table, Tabular
from blocks.graph.measures import per
from ceo.aliases import Floats
from ceo.errors import InputError, listing

_SCANNED = 6  # decisions whose error is shown at every step
_AGREEMENT = 1e-4  # that the best step must reach


@dataclass(frozen=True, repr=False, eq=False)
class GradientCheck(Tabular):
    """What `check_gradient` found.

    `gradients`, `errors`, `seconds` and `evaluations` are by method; each gradient maps the names of the
    decisions' entries to slopes. An error is the largest difference from the adjoint, with every slope scaled
    by its decision, over the largest scaled slope (near an optimum, a thousandth of the value).
    `step_errors` has that error for "forward" and "central" differences at each of the relative `steps`.
    `remarks` says, for each method whose column differs from the adjoint's, where and why.
    """

    of: str
    value: float
    gradients: dict[str, dict[str, float]]
    errors: dict[str, float]
    seconds: dict[str, float]
    evaluations: dict[str, int]
    steps: Floats
    step_errors: dict[str, Floats]
    disagreeing: list[str]  # decisions for which no step confirms the adjoint
    suspects: list[Suspect]  # blocks whose own slopes are wrong
    inexact: list[str]  # blocks whose slopes are differences
    remarks: dict[str, str]
    unit: str  # of the value
    terms: dict[str, tuple[str, str]]  # for each name, its title and the unit of the slope by it

    @property
    def passed(self) -> bool:
        """Whether differences confirm the adjoint, for the plant and for every block."""
        return not (self.suspects or self.disagreeing)

    @property
    def verdict(self) -> str:
        """The outcome in words."""
        lines = [suspect.evidence for suspect in self.suspects[:3]]
        if len(self.suspects) > 3:
            lines.append(f"So are slopes in {listing(suspect.block for suspect in self.suspects[3:])}.")
        if self.disagreeing and not self.suspects:
            lines.append(
                f"No step confirms the slope by {listing(self.disagreeing)}, though every block agrees with "
                "its own values. The point may lie on a kink or a jump: check at another."
            )
        if self.passed:
            lines.insert(0, "Passed: differences confirm the adjoint gradient.")
        else:
            lines.insert(0, "FAILED: differences do not confirm the derivatives.")
        if self.inexact:
            lines.append(
                f"The gradient is inexact: the slopes of {listing(self.inexact)} come from differences."
            )
        return "\n".join(lines)

    def __repr__(self) -> str:
        return f"{self.verdict}\n\n{super().__repr__()}"

    def _repr_html_(self) -> str:
        headline, *details = map(html.escape, self.verdict.split("\n"))
        style = f"font-size:1.2em;color:{'#15803d' if self.passed else '#dc2626'}"
        paragraphs = "".join(f"<p>{line}</p>" for line in details)
        return f'<p style="{style}"><b>{headline}</b></p>{paragraphs}{super()._repr_html_()}'

    def tables(self) -> list[Table]:
        """The gradients with the remarks on them, the methods' costs, and the error against the step."""

        def short(number: float) -> float | None:
            return float(f"{number:.2g}") if np.isfinite(number) else None

        methods = list(self.gradients)
        slopes = []
        for name, (title, unit) in self.terms.items():
            own = (self.gradients[method][name] for method in methods)
            slopes.append((title, *(None if np.isnan(slope) else amount(slope, unit) for slope in own)))
        exact = dict.fromkeys(methods[2:], "no" if self.inexact else "yes")
        costs = [
            (m, exact.get(m, "no"), short(self.errors[m]), short(self.seconds[m]), self.evaluations[m])
            for m in methods
        ]
        scan = [
            (f"{step:.0e}", *map(short, e))
            for step, *e in zip(self.steps, *self.step_errors.values(), strict=True)
        ]
        title = Phrase(f"Gradient of {self.of} = ", quantity(self.value, self.unit))
        remarks = joined("\n", list(self.remarks.values()))
        blank = "A step that found no steady state is left blank." if any(None in row for row in scan) else ""
        return [
            Table(title, ("by", *methods), slopes, remarks, digits=10, names_units=True),
            Table("Methods", ("method", "exact", "error", "seconds", "block evaluations"), costs),
            Table("Error of finite differences", ("relative step", *self.step_errors), scan, blank),
        ]

    def plots(self) -> list[Plot]:
        """The error of finite differences against the step."""
        lines = [
            Line(self.steps, np.maximum(errors, 1e-17), f"{name} differences", "line and points")
            for name, errors in self.step_errors.items()
        ]
        exact = np.fmax(self.errors["block-jacobian"], 1e-16)
        lines.append(Line(self.steps[[0, -1]], [exact, exact], "exact methods", "dotted", BLACK))
        axes = PlotAxis("relative step", log=True), PlotAxis("error of the gradient", log=True)
        return [Plot("Small steps drown in rounding, large ones in curvature", *axes, lines)]


def timed(methods: Methods, name: str) -> tuple[Floats, int, float]:
    """One method's gradient, block evaluations and seconds. Compilation is left out."""
    least = np.inf
    for _ in range(1 if name == "finite-difference" else 2):
        methods.space.restore(methods.solution)
        start = time.perf_counter()
        gradient, evaluations = methods.by_name[name]()
        least = min(least, time.perf_counter() - start)
    return gradient, evaluations, least


def check_gradient(model: Model, at: Point | None = None, *, of: str | None = None) -> GradientCheck:
    """Compare the adjoint gradient of the criterion, or of the scalar named, with three other methods.

    It is taken by the free decisions, or by the parameters if there are none. Print the result, or test its
    `passed`. A block whose derivative is wrong is named.
    """
    plant = model.compiled
    slots, names, lower, upper = plant.x_slots, plant.names, plant.lower, plant.upper
    if not len(slots):
        slots, upper = plant.parameter_slots, np.full(len(plant.parameter_slots), np.inf)
        names, lower = [s for name, p in plant.graph.parameters.items() for s in p.form.labels(name)], -upper
    form, wires = plant.find(of)
    if form.size != 1 or not len(slots):
        raise InputError(f"A gradient needs a scalar, not {form}, and at least one decision or parameter.")
    glossary = process.glossary.Glossary(plant.graph)
    unit = glossary.criterion.unit if of is None else glossary.units.of_wire(wires[0])
    terms = {name: (glossary.term(name).title, per(unit, glossary.term(name).unit)) for name in names}
    changed, numbers = plant.settings(at)
    with plant.borrow() as space:
        space.values[plant.x_slots], space.altered = model.x0, True
        space.values[changed] = numbers
        query = new_query(slots, plant.layout.slot_of[wires])
        query.x[:] = space.values[slots]
        with np.errstate(all="ignore"):
            methods = Methods(space, query, lower, upper)
            space.native.follow = 1  # a difference is one along the branch, so other roots do not matter
            try:
                return _compare(methods, terms, of or "the criterion", unit)
            finally:
                space.native.follow = 0


def _compare(methods: Methods, terms: dict[str, tuple[str, str]], of: str, unit: str) -> GradientCheck:
    layout, names = methods.space.layout, list(terms)
    methods.adjoint()  # first, so that a slope that does not exist is an error
    every_type = isolate(methods.space)
    suspects = [suspect for isolated in every_type for suspect in check_partials(layout, isolated)]
    inexact = [
        layout.origins[node] for b in every_type if b.runner and not b.runner.exact for node in b.nodes
    ]
    results = {name: timed(methods, name) for name in methods.by_name}
    exact = results["adjoint"][0]
    errors = {name: np.abs(result[0] - exact) * methods.scale for name, result in results.items()}

    # The steepest decisions, and those that differences confirm least.
    steepest, doubted = np.argsort(-np.abs(exact) * methods.scale), np.argsort(-errors["finite-difference"])
    scanned = list(dict.fromkeys([*doubted[: _SCANNED // 2], *steepest]))[:_SCANNED]
    scan = StepScan(methods, exact)
    misses = np.array([scan.misses(k) for k in scanned])  # by decision, step and kind
    scans = {"forward": misses[:, :, 0].T, "central": misses[:, :, 1].T}
    # At an optimum the slopes vanish, and the value or its curvature must set the scale.
    bend = np.nan_to_num(scans["forward"][0]).max()
    size = max(np.max(np.abs(exact) * methods.scale), 1e-3 * abs(methods.value), 1e-3 * bend) or 1.0
    errors, scans = ({name: error / size for name, error in part.items()} for part in (errors, scans))

    def confirmed(k: int) -> bool:
        if k not in scanned and errors["finite-difference"][k] <= _AGREEMENT:
            return True
        return scan.confirms(k, _AGREEMENT * size)

    disagreeing = [k for k in range(len(names)) if not confirmed(k)]
    explainer = Explainer(scan, list(terms.values()), size, disagreeing, blames_a_block=bool(suspects))
    remarks = {name: explainer.remark(name, result[0]) for name, result in results.items()}
    return GradientCheck(
        of=of,
        value=methods.value,
        gradients={
            name: dict(zip(names, result[0].tolist(), strict=True)) for name, result in results.items()
        },
        errors={name: float(error.max()) for name, error in errors.items()},
        seconds={name: result[2] for name, result in results.items()},
        evaluations={name: result[1] for name, result in results.items()},
        steps=STEPS.copy(),
        step_errors={kind: scan.max(axis=1) for kind, scan in scans.items()},
        disagreeing=[names[k] for k in disagreeing],
        suspects=suspects,
        inexact=inexact,
        unit=unit,
        terms=terms,
        remarks={name: text for name, text in remarks.items() if text},
    )
