"""Files: those that are read have a limit, and those that are written are whole or not there."""

import os
import shutil
import uuid
from pathlib import Path

from ceo.errors import InputError


def read_at_most(path: str | os.PathLike[str], megabytes: int, remedy: str) -> bytes:
    """The content of a file, which may be a pipe with no end. Raises OSError as `open` does."""
    with open(path, "rb") as file:
        content = file.read(megabytes * 10**6 + 1)
    if len(content) > megabytes * 10**6:
        raise InputError(f"{os.fspath(path)} is larger than the limit of {megabytes} MB. {remedy}")
    return content


def check_writable(path: str | os.PathLike[str]) -> None:
    """Refuse a path that cannot take a file, so that no long work is done in vain."""
    target = Path(os.path.realpath(path))
    if os.path.isdir(target):
        problem = "it is a folder. Give the name of a file"
    elif not os.path.isdir(target.parent):
        problem = f"there is no folder {str(Path(path).parent)!r}. Make it first, or choose another"
    elif not os.access(target if os.path.exists(target) else target.parent, os.W_OK):
        problem = "you may not write there. Choose another place"
    else:
        return
    raise InputError(f"Cannot write {os.fspath(path)!r}: {problem}.")


def write_whole(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Write a file, text as UTF-8. If that fails or is interrupted, what was there before stays."""
    data = content.encode(errors="replace") if isinstance(content, str) else content
    target = Path(os.path.realpath(path))  # a link stays a link
    draft = target.with_name(f".flowtape-{uuid.uuid4().hex[:12]}")
    try:
        if os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path)):
            Path(path).write_bytes(data)  # a pipe or a device must not be replaced
            return
        check_writable(path)
        try:
            with open(draft, "xb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        remedy = " Close it, if another program has it open." * isinstance(error, PermissionError)
        raise InputError(f"Cannot write {os.fspath(path)!r}: {error.strerror}.{remedy}") from error
