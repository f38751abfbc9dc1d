"""Machine code kept on disk, so that the next process need not compile it again.

An entry is named by a digest of all that went into it, and starts with a digest of its own bytes. So it is
never stale, and a damaged one is simply compiled again. The folder can be deleted at any time.
"""

import hashlib
import os
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

FORMAT = 1
MOST_BYTES = 200_000_000


def _folder() -> Path | None:
    """Where entries go. None if the cache is off, or if others could put code there for us to run."""
    chosen = os.environ.get("FLOWTAPE_CACHE")
    if chosen == "off":
        return None
    try:
        usual = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
        root = Path(chosen) if chosen else Path(usual or Path.home() / ".cache") / "flowtape"
        folder = root / f"machine-code-{FORMAT}"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    private = sys.platform == "win32" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)
    return folder if private else None


def _name(recipe: str) -> str:
    return hashlib.sha256(recipe.encode()).hexdigest() + ".code"


def load(recipe: str) -> bytes | None:
    """The code that was stored for this recipe, if it is there and whole."""
    if (folder := _folder()) is not None:
        with suppress(OSError):
            path = folder / _name(recipe)
            content = path.read_bytes()
            if content[:32] == hashlib.sha256(content[32:]).digest():
                os.utime(path)
                return content[32:]
    return None


def store(recipe: str, code: bytes) -> None:
    """Keep code. It never fails."""
    if (folder := _folder()) is None:
        return
    with suppress(OSError):
        with tempfile.NamedTemporaryFile(dir=folder, suffix=".code", delete=False) as file:
            file.write(hashlib.sha256(code).digest() + code)
        os.replace(file.name, folder / _name(recipe))
        _make_room(folder)


@cache
def _make_room(folder: Path) -> None:
    """Drop the entries that were used longest ago. A look at every file is worth it once in a process."""
    entries = [(entry.stat(), entry) for entry in folder.glob("*.code")]
    total = 0
    for status, entry in sorted(entries, key=lambda pair: -pair[0].st_mtime):
        total += status.st_size
        if total > MOST_BYTES:
            entry.unlink()
