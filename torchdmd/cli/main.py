"""Parse the command line, and turn faults in the input into one message and exit status 2."""

import contextlib
import importlib
import io
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from types import FrameType
from typing import Any

from torchdmd._support.errors import Terminated
from torchdmd.cli.console import say
from torchdmd.cli.flags import parser


def _show_warning(message: Any, *details: Any, **more: Any) -> None:
    say(f"warning: {message}", sys.stderr)


@contextlib.contextmanager
def _sigterm_raising() -> Iterator[None]:
    """So that a command cleans up after itself, as it does after Ctrl-C."""

    def terminate(number: int, frame: FrameType | None) -> None:
        raise Terminated

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def main(argv: Sequence[str] | None = None) -> int:
    argv = list(sys.argv[1:] if argv is None else argv)
    for stream in (sys.stdout, sys.stderr):  # Libraries print symbols that not every locale has.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    training = argv[:1] == ["train"]
    arguments = parser().parse_args(argv[:1] if training else argv)
    try:
        command = importlib.import_module(f"torchdmd.cli.{arguments.command}")
        from torchdmd._support.memory import refusing_too_much  # `--help` does not wait for torch.

        with warnings.catch_warnings(), _sigterm_raising(), refusing_too_much():
            warnings.showwarning = _show_warning
            command.run(argv[1:] if training else arguments)
    except ModuleNotFoundError as error:
        package = str(error.name).partition(".")[0]
        say(f"torchdmd: error: {error}. Install it with: pip install {package}", sys.stderr)
        return 2
    except (ValueError, OSError, ImportError) as error:
        say(f"torchdmd: error: {error}", sys.stderr)
        return 2
    except KeyboardInterrupt:
        say("torchdmd: stopped by Ctrl-C. Earlier results and checkpoints are kept.", sys.stderr)
        return 130
    except Terminated as termination:
        say("torchdmd: stopped by SIGTERM. Earlier results are kept.", sys.stderr)
        return termination.status
    return 0
