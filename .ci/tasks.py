"""Set up .venv and run a task in it, on any system: python .ci/tasks.py demo."""

import argparse
import os
import shlex
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
VENV = ROOT / ".venv"
BIN = VENV / ("Scripts" if os.name == "nt" else "bin")
OLDEST_TORCH = "2.5"
LEARNED = "--config pendulum_video --learn.effort 0.25 --learn.fallback false"


def run(program, *arguments):
    # Without cached bytecode, every process that a test starts would compile torch again.
    environment = os.environ | {"PYTHONPYCACHEPREFIX": str(VENV / "bytecode")}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    subprocess.run([BIN / program, *map(str, arguments)], cwd=ROOT, env=environment, check=True)


def pip(*arguments):
    run("python", "-m", "pip", "install", "--no-compile", *arguments)


def install_torch():
    """The flags for all later installs. The pinned versions need the pinned torch."""
    pinned = ["--constraint", "constraints.txt"]
    for wanted, flags in (("torch", pinned), (f"torch>={OLDEST_TORCH}", [])):
        try:
            pip("--only-binary", "torch", *flags, wanted)
            return flags
        except subprocess.CalledProcessError:
            print(f"pip could not install {wanted}{' as pinned' * bool(flags)}.", file=sys.stderr)
    sys.exit(
        f"torchdmd needs torch {OLDEST_TORCH} or later, and pip found no wheel of it. PyTorch has "
        "none for Intel Macs after 2.2: use Linux in a container. Elsewhere, check the network."
    )


def install(extra):
    marker = VENV / f"installed-{extra}".rstrip("-")
    changed = max((ROOT / name).stat().st_mtime for name in ("pyproject.toml", "constraints.txt"))
    if not marker.exists() or marker.stat().st_mtime < changed:
        subprocess.run([sys.executable, "-m", "venv", VENV], check=True)
        pip(*install_torch(), "--editable", f".[{extra}]" if extra else ".")
        marker.touch()


def demo(out):
    install("")
    run("torchdmd", "demo", "--out", out)
    run("torchdmd", "train", *LEARNED.split(), "--out", out / "learned")
    print(
        f"Open {out / 'report.html'}, and for the learned model {out / 'learned' / 'report.html'}."
    )
    print("To be quick, that had a quarter of the usual training, so its error is about four")
    print("times the README's. For that one: torchdmd train --config pendulum_video")
    print(f"For its training, run: {BIN / 'tensorboard'} --logdir {out}")


def main():
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("torchdmd needs Python 3.11 or later: try make PYTHON=python3.11")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=("demo", "test", "slow", "lint", "docs", "dev", "bench"))
    parser.add_argument("--out", type=Path, default=Path("runs/demo"), help="of the demo")
    arguments = parser.parse_args()
    if arguments.task == "demo":
        return demo(arguments.out)
    install("bench" if arguments.task == "bench" else "dev")
    commands = {
        "test": ["pytest -n 2 --dist worksteal -m 'not slow'"],
        "slow": ["pytest -n 2 --dist worksteal -m slow"],
        "lint": ["ruff check .", "ruff format --check .", "mypy", "lint-imports --no-cache"],
        "docs": ["sphinx-build --fail-on-warning --quiet --fresh-env docs build/site"],
    }
    for command in commands.get(arguments.task, []):
        run(*shlex.split(command))


if __name__ == "__main__":
    try:
        main()
    except subprocess.CalledProcessError as error:
        sys.exit(error.returncode)
