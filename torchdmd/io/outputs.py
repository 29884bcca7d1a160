"""The files of a command. It replaces only what a command wrote, and never part of a set."""

import contextlib
import hashlib
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import filelock

from torchdmd._support.atomic import write_text
from torchdmd.distributed.launch import is_first_process
from torchdmd.io.legacy.outputs import was_written_by_a_release

UNFINISHED = "torchdmd-unfinished"
_LOCK = ".torchdmd.lock"


class Outputs:
    """The files in a folder that match some patterns.

    A hidden ledger beside them has the checksums of those that we wrote, as `sha256sum` gives them.
    """

    def __init__(self, folder: Path, patterns: Sequence[str], ledger: str = "torchdmd") -> None:
        self.folder = folder
        self._patterns = patterns
        self._ledger = folder / f".{ledger}.sha256"

    def present(self, root: Path | None = None) -> list[Path]:
        """In the order of the patterns."""
        return [path for pattern in self._patterns for path in (root or self.folder).glob(pattern)]

    def require_ours(self) -> None:
        entries = self._entries()
        names = {name for _, name in entries}
        for path in self.present():
            name = path.relative_to(self.folder).as_posix()
            if not path.is_file():
                is_ours = False
            elif name in names:
                is_ours = (_checksum(path), name) in entries
            else:
                is_ours = was_written_by_a_release(self.folder, name)
            if not is_ours:
                raise ValueError(
                    f"this would replace {path}, which no torchdmd command wrote as it is now. "
                    "Move it, or choose another --out"
                )

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """Keep other commands out of the folder, and refuse one with a stranger's files.

        Of the processes of one command, only the first writes.
        """
        if not is_first_process():
            yield
            return
        if self.folder.exists() and not self.folder.is_dir():
            raise ValueError(f"expected --out to be a folder, but {self.folder} is a file")
        is_new = not self.folder.exists()
        self.folder.mkdir(parents=True, exist_ok=True)
        try:
            lock = filelock.FileLock(self.folder / _LOCK).acquire(blocking=False)
        except filelock.Timeout:
            raise ValueError(
                f"another torchdmd command is writing to {self.folder}. Wait for it, or choose "
                "another --out"
            ) from None
        try:
            with lock:
                self.require_ours()
                yield
        finally:
            if is_new and {path.name for path in self.folder.iterdir()} <= {_LOCK}:
                shutil.rmtree(self.folder)

    @contextlib.contextmanager
    def replacing(self) -> Iterator[Path]:
        """Give an empty folder, whose files then replace all of these.

        After a failure, what was written is kept: in our folder if that has none of these, and
        otherwise in the folder that was given. No later call removes that.
        """
        new = _unfinished_folder(self.folder)
        is_finished = False
        try:
            yield new
            is_finished = True
        finally:
            if is_finished or not self.present():
                self.replace_by(new)
            if not self.present(new):
                shutil.rmtree(new)

    @contextlib.contextmanager
    def staging(self) -> Iterator[Path]:
        """`replacing`, for files that are not worth keeping after a failure."""
        self.folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".torchdmd-", dir=self.folder) as new:
            yield Path(new)
            self.replace_by(Path(new))

    def replace_by(self, source: Path) -> None:
        """By those in another folder. The first pattern's is the first to go and the last to come,
        so it stands only beside a whole set."""
        self.require_ours()  # One may have come since the work began.
        old, new = self.present(), self.present(source)
        before, coming = self._entries(), _entries_of(new, source)
        self._write(before | coming)  # At no moment is a file of ours unlisted.
        for path in old:
            path.unlink()
        for path in reversed(new):
            target = self.folder / path.relative_to(source)
            target.parent.mkdir(parents=True, exist_ok=True)
            path.rename(target)
        replaced = {name for _, name in coming}
        others = {(digest, name) for digest, name in before if name not in replaced}
        self._write(coming | {entry for entry in others if (self.folder / entry[1]).exists()})

    def _entries(self) -> set[tuple[str, str]]:
        lines = self._ledger.read_text("utf-8").splitlines() if self._ledger.exists() else []
        return {(line[:64], line[66:]) for line in lines}

    def _write(self, entries: set[tuple[str, str]]) -> None:
        if not entries:
            self._ledger.unlink(missing_ok=True)
            return
        write_text(self._ledger, "".join(f"{digest}  {name}\n" for digest, name in sorted(entries)))


def _entries_of(paths: Iterable[Path], root: Path) -> set[tuple[str, str]]:
    return {(_checksum(path), path.relative_to(root).as_posix()) for path in paths}


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _unfinished_folder(parent: Path) -> Path:
    """The first of `UNFINISHED`, `UNFINISHED`-2, … that holds nothing."""
    folder = parent / UNFINISHED
    number = 1
    while folder.exists() and any(folder.iterdir()):
        number += 1
        folder = parent / f"{UNFINISHED}-{number}"
    folder.mkdir(parents=True, exist_ok=True)
    return folder
