"""The flags of every command but `train`."""

import argparse
from pathlib import Path

from torchdmd import __version__


def _rank(text: str) -> int | float | str | None:
    if text.lower() in ("auto", "none"):
        return "auto" if text.lower() == "auto" else None
    return int(text) if text.lstrip("-").isdigit() else float(text)


def _ridge(text: str) -> float | str:
    return text if text == "auto" else float(text)


def _delays(text: str) -> int | str:
    return text if text == "auto" else int(text)


# argparse names the type in its messages.
_rank.__name__, _ridge.__name__, _delays.__name__ = "rank", "ridge", "delays"


def _add_reading(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group(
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


def _add_fitting(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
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
        help="a number, or 'auto' (default)",
    )
    add("--center", action="store_true", help="fit an offset too")
    add(
        "--scale",
        choices=("std", "none"),
        help="'std' weighs all features alike; by default, cells count by their sizes, "
        "and columns that differ widely count alike",
    )
    add(
        "--holdout",
        type=float,
        metavar="FRACTION",
        help="the tail to score on (default 0.25; with --learn, 0.15)",
    )
    add("--device", default="cpu", metavar="D", help="a torch device (default cpu)")
    _add_reading(command)


def parser() -> argparse.ArgumentParser:
    whole = argparse.ArgumentParser(
        "torchdmd", description="Optimal low-rank Dynamic Mode Decomposition."
    )
    whole.add_argument("--version", action="version", version=f"torchdmd {__version__}")
    commands = whole.add_subparsers(dest="command", required=True, metavar="COMMAND")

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
        metavar="NAMES",
        help="control inputs: columns or variables, separated by commas; or a table",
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
    add("--static", metavar="NAMES", help="variables with no time axis, separated by commas")
    add(
        "--sensors",
        metavar="LIST",
        help="the only columns that forecasts need, separated by commas",
    )
    add("--effort", type=float, metavar="E", help="about multiplies the time of the training")
    add("--seed", type=int, help="for the initial weights and the batches (default 0)")
    add(
        "--no-fallback",
        action="store_true",
        help="keep the learned model alone, and do not blend it with --auto's",
    )
    add = fit.add_argument_group("other coordinates").add_argument
    add(
        "--delays",
        type=_delays,
        metavar="D",
        help="stack D consecutive states; 'auto' resolves the data's cycles",
    )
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
    add(
        "--inputs",
        metavar="FILE",
        help="control inputs, a row a step, from the last snapshot on; or variables of DATA",
    )
    add("--static", metavar="NAMES", help="variables of DATA, if they are not named as in the fit")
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
    add("--samples", type=int, metavar="N", help="write so many possible futures instead")
    add("--seed", type=int, default=0, metavar="S", help="of the samples (default 0)")
    add("--noise", type=float, metavar="SIZE", help="the standard deviation of DATA's readings")
    _add_reading(forecast)

    compare = command("compare", "run every method on files, side by side")
    _add_fitting(compare)
    compare.set_defaults(auto=False, kernel=None, dictionary=None)
    compare.add_argument("--methods", metavar="NAMES", help="separated by commas (default: all)")

    # LightningCLI parses these, and prints their help.
    commands.add_parser("train", help="train a neural encoder from a config", add_help=False)
    return whole
