"""A graph in the DOT language, and its layout by Graphviz."""

import os
import re
import shutil
import subprocess
from pathlib import Path

from blocks.display.files import check_writable, write_whole
from ceo.errors import Error, InputError

LONGEST_LINE = 300  # characters of a label; Graphviz refuses very long strings and very wide nodes
FORMATS = {".svg": "svg", ".png": "png", ".dot": "dot", ".gv": "dot", ".html": "html"}
_NOT_IN_XML = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


class DrawingError(Error):
    """Graphviz is missing, or could not lay a graph out."""


def printable(text: str) -> str:
    """A text with an escape, such as \\x07, for each character that XML cannot hold."""
    return _NOT_IN_XML.sub(lambda found: ascii(found[0])[1:-1], text)


def label_text(*lines: object) -> str:
    """A label in which Graphviz shows each argument as a line of plain text."""

    def escaped(line: str) -> str:
        line = line if len(line) <= LONGEST_LINE else line[: LONGEST_LINE - 1] + "…"
        # Graphviz reads backslashes and HTML entities even in plain labels.
        return printable(line).replace("\\", "\\\\").replace("&", "&amp;").replace("\n", "\\n")

    return "\\n".join(escaped(str(line)) for line in lines)


def quoted(*lines: object) -> str:
    """That label as a DOT string, quotes included, for a `Picture` that is written by hand."""
    return '"' + label_text(*lines).replace('"', '\\"') + '"'


def _programs() -> list[str]:
    """The system's Graphviz, then the one that was installed with us, which need not be on PATH."""
    from importlib import metadata

    try:
        files = metadata.files("graphviz-pure") or []
    except metadata.PackageNotFoundError:
        files = []
    bundled = [str(file.locate()) for file in files if file.name in ("graphviz-pure", "graphviz-pure.exe")]
    found = map(shutil.which, ["dot", *bundled, "graphviz-pure"])
    return list(dict.fromkeys(os.path.realpath(p) if p in bundled else p for p in found if p))


def _laid_out(source: str, *flags: str) -> bytes:
    complaint = "no Graphviz was found; install it with `pip install graphviz-pure`"
    for program in _programs():
        try:
            done = subprocess.run([program, *flags], input=source.encode(), capture_output=True, check=False)
        except OSError as error:
            complaint = str(error)
            continue
        if done.returncode == 0 and done.stdout:
            return done.stdout
        complaint = done.stderr.decode(errors="replace").strip()[:500] or f"{program} failed"
    raise DrawingError(f"The picture could not be laid out: {complaint}. A .dot file needs no layout.")


class Picture:
    """A graph that shows itself in a notebook and can be saved. `source` is its text in the DOT language."""

    def __init__(self, source: str) -> None:
        self.source = source
        self._svg: str | None = None

    @classmethod
    def of_svg(cls, svg: str) -> "Picture":
        """One that is already laid out. It has no source, and can be saved only as SVG."""
        picture = cls("")
        picture._svg = svg
        return picture

    def svg(self) -> str:
        """The picture as an `<svg>` element."""
        if self._svg is None:
            text = _laid_out(self.source, "-Tsvg").decode(errors="replace")
            self._svg = text[text.index("<svg") :]
        return self._svg

    def html(self) -> str:
        """The picture as a web page, which only a computation graph has."""
        raise InputError("Only a computation graph can be saved as a web page. End the name in .svg.")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the picture as SVG, PNG, DOT or HTML, as the name ends: whole, or not at all."""
        kind = format_of(path)
        if not self.source and kind != "svg":
            raise InputError(
                f"Cannot save a process flow diagram as {os.fspath(path)!r}. End the name in .svg."
            )
        check_writable(path)
        if kind == "html":
            write_whole(path, self.html())
        elif kind == "png":
            # At most 80 inches, or 8,800 pixels, each way.
            write_whole(path, _laid_out(self.source, "-Tpng", "-Gdpi=110", "-Gsize=80,80"))
        else:
            write_whole(path, self.svg() if kind == "svg" else self.source)

    def _repr_svg_(self) -> str:
        return self.svg()

    def __repr__(self) -> str:
        return "<Picture: write it with .save('name.svg'), or as .png or .dot>"


def format_of(path: str | os.PathLike[str]) -> str:
    """The kind of picture that a file's name asks for."""
    suffix = Path(path).suffix.lower()
    if suffix not in FORMATS:
        raise InputError(
            f"Cannot save a picture as {os.fspath(path)!r}. End the name in .svg, .png, .dot or .html."
        )
    return FORMATS[suffix]
