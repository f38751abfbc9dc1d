"""The choice of units. Numbers and names of units carry `data-unit`, by which `units.js` converts them."""

import html
import json
import re

from blocks.display.amounts import DIGITS, number_text
from blocks.graph.measures import DECLARED, SYSTEMS, measure

# An element that holds a number in a unit, or else that unit's name, as `blocks.display.amounts` writes it.
_MARKED = re.compile(r'((?: data-value="([^"]*)")? data-unit="([^"]*)"(?: data-digits="(\d+)")?>)[^<]*')


class UnitSwitch:
    """For the HTML `content` of a page that opens in the system `chosen`."""

    def __init__(self, content: str, chosen: str) -> None:
        units = {html.unescape(unit) for unit in re.findall(r' data-unit="([^"]*)"', content)}
        self._measures = {
            system: {unit: measure(unit, system) for unit in sorted(units)} for system in (DECLARED, *SYSTEMS)
        }
        differing = [system for system in SYSTEMS if self._measures[system] != self._measures[DECLARED]]
        self._offered = list(SYSTEMS) if differing else []
        if "SI" in differing:
            self._offered.insert(0, DECLARED)
        self.chosen = chosen if chosen in self._offered else "SI"

    def control(self) -> str:
        """The box to choose from, if the choice changes anything, with the factors that the script needs."""
        options = "".join(
            f'<option value="{name}"{" selected" if name == self.chosen else ""}>'
            f"{'as declared' if name == DECLARED else name}</option>"
            for name in self._offered
        )
        factors = html.escape(json.dumps(self._measures, ensure_ascii=False))
        box = f'<select id="units" autocomplete="off" data-measures="{factors}">{options}</select>'
        return f"<label>Units {box}</label>" if options else ""

    def applied(self, content: str) -> str:
        """Some HTML in the chosen units, so that it also reads so where no script runs."""

        def convert(found: re.Match[str]) -> str:
            start, value, unit, digits = found.groups()
            shown = measure(html.unescape(unit), self.chosen)
            if value is None:
                return start + html.escape(shown.label)
            return start + number_text(shown.of(float(value)), int(digits or DIGITS))

        is_as_written = self._measures[self.chosen] == self._measures[DECLARED]
        return content if is_as_written else _MARKED.sub(convert, content)
