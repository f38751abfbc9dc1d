"""Machine code and other costly results, kept in memory for this process and on disk for the next.

An entry on disk is named by a digest of all that went into it, and starts with a digest of its own bytes. So
it is never stale, and a damaged one is simply made again. The folder can be deleted at any time.
"""

import enum
import importlib.util
import os
import pickle
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache, lru_cache
from pathlib import Path
from typing import TypeVar, cast

from ceo.authorship import OWN_PACKAGES, ROOT
from ceo.digest import DIGEST_LENGTH, digest
from ceo.garbage import collector_paused

_Result = TypeVar("_Result")
FORMAT = 1
MOST_BYTES = 200_000_000
MOST_IN_MEMORY = 512  # entries


class Level(enum.Flag):
    """Where a result is kept. What is in memory is shared by all who ask, so none may change it."""

    MEMORY = enum.auto()
    DISK = enum.auto()
    BOTH = MEMORY | DISK


def _folder() -> Path | None:
    """Where entries go. None if the cache is off, or if others could put code there for us to run."""
    chosen = os.environ.get("FLOWTAPE_CACHE", "").strip()
    if chosen.lower() in ("off", "0", "no", "false", "none"):
        return None
    try:
        usual = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME", "")
        usual = usual if os.path.isabs(usual) else ""  # the XDG specification says to ignore a relative one
        root = Path(chosen).expanduser() if chosen else Path(usual or Path.home() / ".cache") / "flowtape"
        folder = root / f"machine-code-{FORMAT}"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    private = sys.platform == "win32" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)
    return folder if private else None


def _name(recipe: str) -> str:
    return digest(recipe) + ".code"


def load(recipe: str) -> bytes | None:
    """The code that was stored for this recipe, if it is there and whole."""
    if (folder := _folder()) is not None:
        with suppress(OSError):
            path = folder / _name(recipe)
            content = path.read_bytes()
            if content[:DIGEST_LENGTH] == digest(content[DIGEST_LENGTH:]).encode():
                os.utime(path)
                return content[DIGEST_LENGTH:]
    return None


def store(recipe: str, code: bytes) -> None:
    """Keep code. It never fails."""
    if (folder := _folder()) is None:
        return
    with suppress(OSError):
        with tempfile.NamedTemporaryFile(dir=folder, suffix=".code", delete=False) as file:
            file.write(digest(code).encode() + code)
        os.replace(file.name, folder / _name(recipe))
        _make_room(folder)


@cache
def _installation() -> str:
    """A digest of our own source, and the versions of what it runs on."""
    files = [file for package in OWN_PACKAGES for file in sorted(Path(ROOT, package).rglob("*.py"))]
    source = digest(*(file.read_bytes() for file in files))
    return f"{source} {ROOT} {sys.version} {stamp('numpy')} {stamp('scipy')} {stamp('llvmlite')}"


def _on_this_installation(recipe: str) -> str:
    return f"{_installation()}\n{recipe}"


@cache
def stamp(package: str) -> str:
    """What changes whenever a package is installed anew. The package is not imported."""
    spec = importlib.util.find_spec(package)
    status = os.stat(spec.origin) if spec and spec.origin else None
    return f"{package} {status and (status.st_mtime_ns, status.st_size)} {spec and spec.origin}"


def remembered(
    recipe: str | None,
    compute: Callable[[], _Result],
    level: Level = Level.BOTH,
    keep: Callable[[_Result], bool] | None = None,
) -> _Result:
    """`compute()`, or what it gave before for this recipe.

    The recipe must name all that the result depends on, but our own source. With no recipe nothing is kept.
    A result that `keep` refuses does not go to the disk.
    """
    held = _held(recipe) if recipe is not None and Level.MEMORY in level else []
    if not held:
        held.append(_through_disk(recipe if Level.DISK in level else None, compute, keep))
    return cast(_Result, held[0])


@lru_cache(MOST_IN_MEMORY)
def _held(recipe: str) -> list[object]:
    """The place in memory for a recipe's result. It is empty at first."""
    return []


@collector_paused()  # tapes are made here, or read
def _through_disk(
    recipe: str | None, compute: Callable[[], _Result], keep: Callable[[_Result], bool] | None
) -> _Result:
    if recipe is None or not __file__.endswith(".py") or _folder() is None:
        return compute()
    recipe = _on_this_installation(recipe)
    if (stored := load(recipe)) is not None:
        return cast(_Result, pickle.loads(stored))
    result = compute()
    if keep is None or keep(result):
        store(recipe, pickle.dumps(result))
    return result


def from_disk(recipe: str) -> object:
    """What `remembered` has on disk for a recipe, or None."""
    stored = load(_on_this_installation(recipe)) if _folder() else None
    return pickle.loads(stored) if stored else None


def is_kept(recipe: str) -> bool:
    """Whether `remembered` has something on disk for a recipe."""
    return (folder := _folder()) is not None and (folder / _name(_on_this_installation(recipe))).exists()


@cache
def _make_room(folder: Path) -> None:
    """Drop the entries that were used longest ago. A look at every file is worth it once in a process."""
    entries = [(entry.stat(), entry) for entry in folder.glob("*.code")]
    total = 0
    for status, entry in sorted(entries, key=lambda pair: -pair[0].st_mtime):
        total += status.st_size
        if total > MOST_BYTES:
            entry.unlink()
