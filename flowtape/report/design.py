"""Where the money goes, as bars."""

import html

from adjoint import State
from flowtape.output.design import cost_items

MOST_BARS = 12


def _bars(state: State, key: str, title: str) -> str:
    """The dearest items by one column of the cost table, if any has such a cost."""
    costs = sorted(
        ((item[key], item["item"]) for item in cost_items(state) if item[key]), key=lambda bar: -abs(bar[0])
    )
    if len(costs) > MOST_BARS:
        rest = costs[MOST_BARS - 1 :]
        costs[MOST_BARS - 1 :] = [(sum(cost for cost, _ in rest), f"{len(rest)} others")]
    if not costs:
        return ""
    largest = max(abs(cost) for cost, _ in costs)
    bars = "".join(
        f'<span>{html.escape(name)}</span><i class="{"income" if cost < 0 else "cost"}" '
        f'style="width:{abs(cost) / largest:.1%}"></i><data>{cost:,.0f}</data>'
        for cost, name in costs
    )
    return f'<div class="bars"><b>{title}</b>{bars}</div>'


def cost_bars(state: State) -> str:
    """Those of the capital, and those of the utilities."""
    bars = _bars(state, "capital", "Capital, $") + _bars(state, "utility_cost", "Utilities, $/y")
    return f'<div class="plots">{bars}</div>'
