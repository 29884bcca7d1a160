"""Run parts of the checks on this machine's GPU, and write a page of each to send us.

It needs no network and none of the peers, and ends any part after under 8 minutes.
"""

import platform
import subprocess
import sys
from pathlib import Path

import torch

import torchdmd
from experiments import common

PARTS = ("tests", "fits", "rollouts", "local", "jet")
SECONDS = 470


def command_of(part: str, device: str, data: Path) -> list[str]:
    if part != "tests":
        return ["experiments.on_device", part, "--device", device, "--data", str(data)]
    marked = "cuda" if device.startswith("cuda") else "not cuda and not slow"
    return ["pytest", "-q", "--tb=short", "-m", marked, "tests/test_gpu.py"]


def run(command: list[str]) -> tuple[bool, str]:
    """Whether it passed, and what it printed."""
    with subprocess.Popen(
        [sys.executable, "-u", "-m", *command],
        cwd=common.ROOT,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        errors="replace",
    ) as process:
        try:
            output = process.communicate(timeout=SECONDS)[0]
        except subprocess.TimeoutExpired:
            process.kill()
            output = f"{process.communicate()[0]}\nEnded after {SECONDS} seconds."
    return process.returncode == 0, output.replace(str(common.ROOT), ".").strip()


def main() -> None:
    parser = common.parser(__doc__, data=True)
    parser.add_argument("parts", nargs="*", default=PARTS, help=f"of {', '.join(PARTS)}")
    parser.add_argument("--device", default="cuda", help="cpu tries the pages out")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"no such part: {min(unknown)}")
    is_real = arguments.device.startswith("cuda")
    if is_real and not torch.cuda.is_available():
        sys.exit(f"torch {torch.__version__} finds no CUDA device: install a CUDA build of it")
    card = torch.cuda.get_device_name(arguments.device) if is_real else "no GPU"
    machine = (
        f"torchdmd {torchdmd.__version__} on {card}, with torch {torch.__version__}, CUDA "
        f"{torch.version.cuda}, Python {platform.python_version()} and "
        f"{torch.get_num_threads()} threads."
    )
    arguments.out.mkdir(parents=True, exist_ok=True)
    have_passed = []
    for part in sorted(arguments.parts, key=PARTS.index):
        has_passed, output = run(command_of(part, arguments.device, arguments.data))
        verdict = "passed" if has_passed else "FAILED"
        page = f"# {part}: {verdict}\n\n{machine}\n\n```\n{output}\n```\n"
        (arguments.out / f"gpu-{part}.md").write_text(page, "utf-8")
        print(page, flush=True)
        have_passed.append(has_passed)
    sys.exit(0 if all(have_passed) else 1)


if __name__ == "__main__":
    main()
