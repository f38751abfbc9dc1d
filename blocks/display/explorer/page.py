"""The explorer's markup: for a report, as a page of its own, and in a notebook."""

import base64
import hashlib
import html
from importlib import resources

_SCRIPTS = ("tapes.js", "items.js", "layout.js", "picture.js", "panels.js", "explorer.js")


def _text(name: str) -> str:
    return (resources.files(__package__) / name).read_text("utf-8")


def script() -> str:
    """It defines the element <computation-graph>, and no other name."""
    return '\n(() => {\n"use strict";\n' + "\n".join(map(_text, _SCRIPTS)) + "})();\n"


def style() -> str:
    """The rules for that element."""
    return _text("explorer.css")


def element(at: str = "", follow: str = "") -> str:
    """A view of the page's graph, opened `at` a block, a unit or a formula, with a derivative to `follow`."""
    return f'<computation-graph at="{html.escape(at)}" follow="{html.escape(follow)}"></computation-graph>'


def whole_page(title: str, body: str) -> str:
    """A page that needs no other file."""
    code = script()
    digest = base64.b64encode(hashlib.sha256(code.encode()).digest()).decode()
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; style-src 'unsafe-inline'; script-src 'sha256-{digest}'">
<title>{html.escape(title)} – flowtape</title>
<style>body {{ max-width: 80rem; margin: 0 auto; padding: 0.8rem; background: white; }}
{style()}</style>
</head>
<body>
{body}
<script>{code}</script>
</body>
</html>
"""


def framed(page: str) -> str:
    """A page inside a notebook's own. Where it may, the explorer then fits the frame to its height."""
    size = "width:100%;height:720px;border:0"
    return f'<iframe title="The computation graph" style="{size}" srcdoc="{html.escape(page)}"></iframe>'
