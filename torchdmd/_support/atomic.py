"""Write a file, or a folder of results, whole or not at all."""

import contextlib
import errno
import os
import shutil
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path

UNFINISHED = "torchdmd-unfinished"
_SPARE = 2**16  # bytes


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give a temporary path with the same suffix, which replaces `path` if nothing raises."""
    target = Path(path).resolve()
    if target.exists() and not target.is_file():
        raise ValueError(f"cannot write {path}: it is not a regular file")
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = target.with_name(f".{uuid.uuid4().hex[:12]}{target.suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(target)
    except Exception as error:  # Libraries hide a full disk behind errors of their own.
        if isinstance(error, RuntimeError) and isinstance(error.__context__, OSError):
            raise error.__context__ from None
        require_space(target.parent)
        raise
    finally:
        temporary.unlink(missing_ok=True)


def require_space(folder: Path, size: int = 0) -> None:
    if shutil.disk_usage(folder).free < size + _SPARE:
        raise OSError(errno.ENOSPC, "No space left on device", str(folder)) from None


@contextlib.contextmanager
def replacing_results(folder: Path, patterns: Sequence[str]) -> Iterator[Path]:
    """Give an empty folder, whose files then replace all in `folder` that match the patterns.

    Old results never stand beside new ones, and other files stay. After a failure, what was
    written is kept: in `folder` if that has no results, and otherwise in the folder that was given.
    No later call removes that.
    """

    def results(root: Path) -> list[Path]:
        return [path for pattern in patterns for path in root.glob(pattern)]

    new = _unfinished_folder(folder)
    finished = False
    try:
        yield new
        finished = True
    finally:
        if finished or not results(folder):
            for path in results(folder):
                path.unlink()
            for path in reversed(results(new)):
                target = folder / path.relative_to(new)
                target.parent.mkdir(parents=True, exist_ok=True)
                path.rename(target)
        if not results(new):
            shutil.rmtree(new)


def _unfinished_folder(parent: Path) -> Path:
    """The first of `UNFINISHED`, `UNFINISHED`-2, … that holds nothing."""
    folder = parent / UNFINISHED
    number = 1
    while folder.exists() and any(folder.iterdir()):
        number += 1
        folder = parent / f"{UNFINISHED}-{number}"
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def write_bytes(path: str | os.PathLike[str], content: bytes) -> None:
    with replacing(path) as temporary:
        temporary.write_bytes(content)


def write_text(path: str | os.PathLike[str], text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8")
