"""Writing a file so that it is either whole or as it was."""

import glob
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from staqr.errors import StaqrError


@contextmanager
def replacing(target: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a path to write to, which replaces ``target`` only once it is whole and on disk."""
    path = Path(target)
    require_writable(path)
    _remove_abandoned(path)
    temporary = path.with_name(f".{path.name}.{os.getpid()}-{secrets.token_hex(4)}.part")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise StaqrError(f"Cannot write {path}: {error.strerror or error}.") from None
    finally:
        temporary.unlink(missing_ok=True)


def require_writable(path: Path) -> None:
    """Check a destination before the work that is to go there."""
    if path.exists() and not path.is_file():
        raise StaqrError(f"Cannot write {path}: it is not a regular file. Give a file name.")
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise StaqrError(f"Cannot write {path}: its folder does not exist or is read-only.")


def _remove_abandoned(path: Path) -> None:
    """Delete the parts of this file that were left by writers who no longer run."""
    import psutil

    for part in path.parent.glob(f".{glob.escape(path.name)}.*{'[0-9a-f]' * 8}.part"):
        writer = part.name[len(path.name) + 2 : -len("01234567.part")].removesuffix("-")
        if not writer or (writer.isdecimal() and not psutil.pid_exists(int(writer))):
            with suppress(OSError):  # it may be another user's
                part.unlink()
