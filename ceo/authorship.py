"""Whose code a line is. The file that holds it decides, since a name or a `__module__` can be copied."""

import enum
import inspect
import os
import site
import sys
import sysconfig
from functools import cache
from types import FrameType, FunctionType

import numpy as np

OWN_PACKAGES = ("ceo", "blocks", "adjoint", "optimize")
ROOT = os.path.dirname(os.path.dirname(__file__))
_SITE = os.path.dirname(os.path.dirname(np.__file__))


class Author(enum.Enum):
    """Where some code comes from."""

    TAPE = "this package"
    BUILT_IN = "our other library packages"
    ARRAYS = "the libraries through which a user's arithmetic reaches a tape"
    PYTHON = "the standard library"
    LIBRARY = "anything else that is installed, and our command line"
    USER = "the user"


OURS = (Author.TAPE, Author.BUILT_IN)


@cache
def _folders() -> list[tuple[str, Author]]:
    """The innermost first: packages may lie inside the standard library or, on Windows, around it."""
    installed = [_SITE, *site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("scripts")]
    folders = [
        (os.path.join(ROOT, "ceo"), Author.TAPE),
        *((os.path.join(ROOT, package), Author.BUILT_IN) for package in OWN_PACKAGES),
        *((os.path.join(_SITE, name), Author.ARRAYS) for name in ("numpy", "scipy", "pandas", "pint")),
        *((folder, Author.LIBRARY) for folder in (os.path.join(ROOT, "flowtape"), *installed)),
        (os.path.dirname(inspect.__file__), Author.PYTHON),
    ]
    return sorted(folders, key=lambda entry: -len(entry[0]))


@cache
def author(file: str) -> Author:
    """The author of a source file."""
    if file.startswith("<frozen"):
        return Author.PYTHON
    return next((whose for folder, whose in _folders() if file.startswith(folder + os.sep)), Author.USER)


def author_of(thing: object) -> Author:
    """The author of a running frame, a function, a class, or an object's class."""
    if inspect.ismethod(thing):
        thing = thing.__func__
    if isinstance(thing, type(author)):  # under `functools.cache`
        thing = thing.__wrapped__
    if isinstance(thing, FrameType):
        return _author_of_code(thing.f_code.co_filename, thing.f_globals)
    if isinstance(thing, FunctionType):
        return _author_of_code(thing.__code__.co_filename, thing.__globals__)
    if inspect.isbuiltin(thing) and thing.__module__ is None:  # a method written in C
        thing = thing.__self__
    name = (thing if isinstance(thing, type) or inspect.isbuiltin(thing) else type(thing)).__module__
    if name in sys.builtin_module_names:
        return Author.PYTHON
    return author(getattr(sys.modules.get(name), "__file__", None) or "")


def _author_of_code(file: str, names: dict[str, object]) -> Author:
    if os.path.isabs(file) or file.startswith("<frozen"):
        return author(file)
    # This code was made from text, or comes from an archive, as an embedded Python's library does.
    # Python writes the methods of a dataclass in its module, and those of a named tuple in none.
    if str(names.get("__name__")).startswith("namedtuple_"):
        return Author.PYTHON
    return author(str(names.get("__file__")))


@cache
def is_built_in_model(file: str) -> bool:
    """Whether a file is ours and may hold a unit's equations. What `adjoint` records is a user's `grad`."""
    return author(file) in OURS and not file.startswith(os.path.join(ROOT, "adjoint") + os.sep)


@cache
def is_plumbing(file: str) -> bool:
    """Whether a file only carries an operation to the tape. The line behind it is then further out."""
    return author(file) in (Author.TAPE, Author.ARRAYS)


@cache
def works_for_its_caller(file: str) -> bool:
    """Whether a file's arithmetic, such as `stream.total`, belongs to the line that asked for it."""
    shorthands = [("blocks", "flowsheet.py"), ("blocks", "graph", "stream.py")]
    return is_plumbing(file) or any(file == os.path.join(ROOT, *parts) for parts in shorthands)
