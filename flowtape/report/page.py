"""The page round the sections."""

import base64
import hashlib
import html
import math
import shlex
import subprocess
import sys
from collections.abc import Sequence
from importlib import resources
from importlib.resources.abc import Traversable

from blocks.display.amounts import marked_up, quantity
from blocks.display.explorer import page as explorer
from blocks.display.files import write_whole
from flowtape.output.outcome import FORMAT, Outcome
from flowtape.output.terminal import progress
from flowtape.report import markup
from flowtape.report.gradient_check import CheckSection
from flowtape.report.sections import sections_of
from flowtape.report.unit_switch import UnitSwitch

_HERE = resources.files("flowtape.report")
STYLES = (_HERE / "page.css", _HERE / "gradient_check.css")
SCRIPTS = (_HERE / "units.js", _HERE / "tables.js", _HERE / "page.js")


def _joined(files: Sequence[Traversable]) -> str:
    return "\n".join(file.read_text("utf-8") for file in files)


def _criterion(outcome: Outcome) -> str:
    """What it is, which way is better, and its value."""
    if outcome.criterion is None or not math.isfinite(outcome.criterion):
        return ""
    name, unit, glossary = outcome.criterion_name, "", outcome.glossary
    if not name and glossary and glossary.graph.criterion is not None:
        _, _, label, unit = glossary.criterion
        name = f"{label or 'criterion'}, to be {'minimised' if glossary.graph.sense > 0 else 'maximised'}"
    return f"{html.escape(name or 'criterion')}: <b>{marked_up(quantity(outcome.criterion, unit, 10))}</b>"


def page(words: Sequence[str], outcome: Outcome, cautions: Sequence[str] = ()) -> str:
    """The report of the command `words`, as HTML."""
    style, script = _joined(STYLES) + explorer.style(), _joined(SCRIPTS) + explorer.script()
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    check = CheckSection(outcome)
    contents = sections_of(outcome, check.html())
    sections = contents.items()
    links = "".join(f'<a href="#s{k}">{html.escape(title)}</a>' for k, (title, _) in enumerate(sections))
    body = "\n".join(
        f'<section id="s{k}"><h2>{html.escape(title)}</h2>\n{content}</section>'
        for k, (title, content) in enumerate(sections)
    )
    command = (subprocess.list2cmdline if sys.platform == "win32" else shlex.join)(["flowtape", *words])
    verdict = "Done" if outcome.success else "Failed"
    if outcome.interrupted:
        verdict = "Interrupted"
    colour = "failed" if check.failed else verdict.lower()
    criterion = _criterion(outcome)
    switch = UnitSwitch(criterion + body, outcome.units)
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="generator" content="flowtape report, format {FORMAT}">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-{digest}'">
<title>{html.escape(outcome.title)} – flowtape</title>
<style>{style}</style>
</head>
<body class="loading" data-chosen="{switch.chosen}">
<header>
<h1>{html.escape(outcome.title)}</h1>
<p><code>{html.escape(command)}</code></p>
<p class="verdict"><span class="{colour}">{verdict}</span> {check.badge()} {switch.applied(criterion)}</p>
{markup.note(outcome.message, "message")}{"".join(markup.note(text, "warning") for text in cautions)}
</header>
<nav>{links}{switch.control()}</nav>
<main>{switch.applied(body)}</main>
<dialog><form method="dialog"><h3></h3>
<button type="button" id="back">Back</button><button>Close</button></form>
<div id="panel"></div></dialog>
<script>{script}</script>
</body>
</html>
"""


def write_report(path: str, words: Sequence[str], outcome: Outcome, cautions: Sequence[str] = ()) -> None:
    """Write the report of the command `words`, whole or not at all."""
    with progress("Writing the report"):
        write_whole(path, page(words, outcome, cautions))
