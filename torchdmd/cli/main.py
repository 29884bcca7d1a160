"""Parse the command line, and turn faults in the input into one message and exit status 2."""

import argparse
import importlib
import io
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchdmd import __version__
from torchdmd.cli.console import say


def _rank(text: str) -> int | float | str | None:
    if text.lower() in ("auto", "none"):
        return "auto" if text.lower() == "auto" else None
    return int(text) if text.lstrip("-").isdigit() else float(text)


def _ridge(text: str) -> float | str:
    return text if text == "auto" else float(text)


_rank.__name__, _ridge.__name__ = "rank", "ridge"  # argparse names the type in its messages


def _add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "reading (needed only where the file does not tell)"
    ).add_argument
    add("--var", metavar="NAME", help="the sheet; or variables or columns, separated by commas")
    add("--time-axis", type=int, metavar="I", help="the axis along which time runs")
    add("--time-column", metavar="NAME", help="the time column's name or number, or 'none'")
    add("--dt", type=float, help="the time between snapshots")
    add("--snapshot-files", action="store_true", help="each file is one snapshot, in natural order")
    add(
        "--runs",
        action="store_const",
        const=True,
        help="axis 0 numbers runs, and axis 1 is the time",
    )
    add("--drop", metavar="COLUMNS", help="features to leave out, by name or number")
    add("--missing", metavar="VALUES", help="values that mark gaps, as in --missing=-200")
    add("--encoding", help="the encoding of a text file")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, '.' or ','")
    add("--date-order", choices=("dmy", "mdy"), help="the order in dates like 01/02/2024")


def _add_fitting(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("data", nargs="+", metavar="DATA", help="files or folders")
    add("--out", type=Path, required=True, metavar="DIR", help="the folder for the results")
    add(
        "--rank",
        type=_rank,
        default="auto",
        metavar="K",
        help="a bound, an energy fraction, 'none' or 'auto' (default)",
    )
    add(
        "--ridge",
        type=_ridge,
        metavar="A",
        help="a number, or 'auto' (the default for methods that take one)",
    )
    add("--center", action="store_true", help="fit an offset too")
    add(
        "--scale",
        choices=("std", "none"),
        help="'std' weighs all features alike; the default where a table's columns differ widely",
    )
    add(
        "--holdout",
        type=float,
        metavar="FRACTION",
        help="the tail to score on (default 0.25; with --learn, 0.15)",
    )
    add("--device", default="cpu", metavar="D", help="a torch device (default cpu)")
    _add_reading(parser)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "torchdmd", description="Optimal low-rank Dynamic Mode Decomposition."
    )
    parser.add_argument("--version", action="version", version=f"torchdmd {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        # Abbreviations would stop working as flags are added.
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    demo = command("demo", "simulate a cylinder wake, fit it and draw the results")
    demo.add_argument(
        "--out", type=Path, default=Path("runs/demo"), metavar="DIR", help="default runs/demo"
    )

    fit = command("fit", "fit a model to files, and write a report")
    _add_fitting(fit)
    fit.add_argument(
        "--method", default="optimal", metavar="M", help="default optimal; a wrong name lists all"
    )
    fit.add_argument(
        "--inputs",
        metavar="COLUMNS",
        help="columns that are control inputs, separated by commas; or a table of them",
    )
    fit.add_argument("--max-radius", type=float, metavar="R", help="a bound on the eigenvalues")
    fit.add_argument("--vtk", action="store_true", help="also write the modes for ParaView")
    add = fit.add_argument_group("forecasting").add_argument
    add("--auto", action="store_true", help="choose the model by backtest; needs --steps")
    add(
        "--steps",
        type=int,
        metavar="H",
        help="how far ahead --auto or --learn should forecast well",
    )
    add("--horizon", type=int, metavar="H", help="fit H steps ahead at once, from --delays states")
    add = fit.add_argument_group("learning").add_argument
    add("--learn", action="store_true", help="train a reduced model; needs --steps")
    add(
        "--parameters",
        type=Path,
        metavar="TABLE",
        help="a row for each run, by file name or in order",
    )
    add(
        "--sensors",
        metavar="LIST",
        help="the only columns that forecasts need, separated by commas",
    )
    add("--effort", type=float, metavar="E", help="multiplies the number of training steps")
    add("--seed", type=int, help="for the initial weights and the batches (default 0)")
    add(
        "--no-fallback",
        action="store_true",
        help="keep the learned model even where --auto's is better",
    )
    add = fit.add_argument_group("other coordinates").add_argument
    add("--delays", type=int, metavar="D", help="stack D consecutive states")
    add("--kernel", choices=("rbf", "laplacian", "polynomial", "linear"), help="kernel DMD")
    add("--dictionary", choices=("polynomial", "rbf", "fourier"), help="extended DMD")
    add("--relift", action="store_true", help="return to states at each step of a forecast")
    add("--degree", type=int, help="of a polynomial kernel or dictionary (default 2)")
    add("--bandwidth", type=float, help="of a kernel or dictionary (default: from the data)")
    add("--count", type=int, help="features in an rbf or fourier dictionary (default 100)")
    add("--nystrom", type=int, metavar="P", help="approximate the kernel with P snapshots")

    forecast = command("forecast", "continue a file with a fitted model")
    add = forecast.add_argument
    add("model", type=Path, metavar="MODEL", help="a model.pt")
    add(
        "--from",
        dest="data",
        nargs="+",
        required=True,
        metavar="DATA",
        help="the forecast starts at its end",
    )
    add("--steps", type=int, required=True, metavar="H", help="how many steps")
    add("--out", type=Path, required=True, metavar="FILE", help="its suffix chooses the format")
    add("--inputs", metavar="FILE", help="control inputs, a row a step, from the last snapshot on")
    add(
        "--past-inputs",
        metavar="FILE",
        help="inputs during DATA, if the fit had them in a table apart",
    )
    add("--parameters", metavar="VALUES", help="separated by commas; or a table that names DATA")
    add(
        "--level",
        type=float,
        metavar="P",
        help="of the intervals of an --auto or --learn model (default 0.9)",
    )
    _add_reading(forecast)

    compare = command("compare", "run every method on files, side by side")
    _add_fitting(compare)
    compare.add_argument("--methods", metavar="NAMES", help="separated by commas (default: all)")

    # LightningCLI parses these, and prints their help.
    commands.add_parser("train", help="train a neural encoder from a config", add_help=False)
    return parser


def _show_warning(message: Any, *details: Any, **more: Any) -> None:
    say(f"warning: {message}", sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    argv = list(sys.argv[1:] if argv is None else argv)
    for stream in (sys.stdout, sys.stderr):  # Libraries print symbols that not every locale has.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    training = argv[:1] == ["train"]
    arguments = _parser().parse_args(argv[:1] if training else argv)
    try:
        if training and (flags := importlib.import_module("torchdmd.cli.train").of_fit(argv[1:])):
            return main(flags)
        command = importlib.import_module(f"torchdmd.cli.{arguments.command}")
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            command.run(argv[1:] if training else arguments)
    except ModuleNotFoundError as error:
        package = str(error.name).partition(".")[0]
        say(f"torchdmd: error: {error}. Install it with: pip install {package}", sys.stderr)
        return 2
    except (ValueError, OSError, ImportError, MemoryError) as error:
        say(f"torchdmd: error: {error or 'out of memory'}", sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    return 0
