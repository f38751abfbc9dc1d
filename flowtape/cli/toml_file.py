"""Reading the TOML files that users type."""

import json
import re
import tomllib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from blocks.display.files import read_at_most
from ceo.errors import InputError, suggestion
from flowtape.cli.limits import MOST_NESTED, TOML_MB, check_nesting, parser_limits, too_deep
from flowtape.cli.models import examples

VERSION = 1


def locate_toml(argument: str) -> Path:
    """The file of that name, or else the bundled example."""
    path, bundled = Path(argument), examples("toml")
    name = argument.lower().removesuffix(".toml").replace("_", "-")
    if not path.is_file() and name in bundled and not path.suffix:
        return bundled[name]
    if not path.exists():
        known = [*bundled, *sorted(str(file) for file in path.parent.glob("*.toml"))]
        raise InputError(f"There is no file or example {argument!r}. {suggestion(argument, known)}")
    return path


def read_toml(path: Path, keys: Collection[str]) -> dict[str, Any]:
    """The content of a file that may hold these keys and `version`."""
    with parser_limits(path, "Mend it."):
        try:
            data = read_at_most(path, TOML_MB, "Check that it is the network's file.")
            # The first bytes tell the encoding: a Windows shell saves as UTF-16. Ctrl-Z ends DOS files.
            text = data.decode(json.detect_encoding(data), "replace")
            text = re.sub(r"\r+\n?", "\n", text).strip("\ufeff\x1a")
            # A key with so many dots is slow to parse.
            if re.search(rf"^[\[ \t]*(?:[^.=#,\n]+\.){{{MOST_NESTED}}}", text, re.MULTILINE):
                raise too_deep(path)
            content = tomllib.loads(text.replace("\xa0", " "))
        except OSError as error:
            raise InputError(f"Cannot read {str(path)!r}: {error.strerror}.") from None
        except tomllib.TOMLDecodeError as error:
            place = re.search(r"line (\d+)", str(error))
            shown = f" The line is {text.split(chr(10))[int(place[1]) - 1].strip()[:80]!r}." if place else ""
            raise InputError(
                f"{path} is not valid TOML: {error}.{shown} Put texts, and names with spaces or slashes, in "
                'straight quotes "like this", and write numbers like 0.5, with a point.'
            ) from None
    check_nesting(content, path)
    garbled = [part for part in repr(content).split("'") if "\ufffd" in part]  # a comment does no harm
    if garbled:
        raise InputError(f"{path}: the text {garbled[0][:80]!r} is not Unicode. Save the file as UTF-8.")
    version = content.pop("version", VERSION)
    if isinstance(version, bool) or version != VERSION:
        raise InputError(f"{path} has version = {version!r}, but this flowtape reads version = {VERSION}.")
    check_keys(content, keys, str(path))
    return content


def check_keys(table: Mapping[str, Any], known: Collection[str], place: str) -> None:
    """Refuse a key that means nothing here."""
    for key in table:
        if key not in known:
            raise InputError(f"{place} has the unknown key {key!r}. {suggestion(key, known)}")
