"""Run the CUDA tests and the benchmarks on this machine's GPU, and write one page to send us."""

import platform
import subprocess
import sys

import torch

import torchdmd
from experiments import common


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--device", default="cuda", help="cpu tries the page out, on a pretend GPU")
    parser.add_argument("--quick", action="store_true", help="skip the fits, and train briefly")
    arguments = parser.parse_args()
    device, real = arguments.device, arguments.device.startswith("cuda")
    if real and not torch.cuda.is_available():
        sys.exit(f"torch {torch.__version__} finds no CUDA device: install a CUDA build of it")
    parts = ["rollouts"] if arguments.quick else ["fits", "variants", "rollouts", "delays"]
    steps = {
        "Tests": [
            "pytest",
            "-q",
            "--tb=short",
            "-m",
            "cuda" if real else "not cuda",
            "tests/test_gpu.py",
        ],
        "Benchmark": [
            "experiments.benchmark",
            "--device",
            device,
            "--out",
            str(arguments.out),
            "--parts",
            *parts,
        ],
        "Batched fits": ["experiments.batched", "--device", device],
        "A local model": [
            *("experiments.grid_device", "--device", device),
            *("--training-steps", "20" if arguments.quick else "400"),
        ],
    }
    name = torch.cuda.get_device_name(device) if real else "no GPU"
    page = [
        f"# torchdmd {torchdmd.__version__} on {name}\n",
        f"torch {torch.__version__}, CUDA {torch.version.cuda}, Python {platform.python_version()},"
        f" {platform.system()} on {platform.machine()}, {torch.get_num_threads()} threads\n",
    ]
    path, failed = arguments.out / "gpu.md", False
    arguments.out.mkdir(parents=True, exist_ok=True)
    for title, command in steps.items():
        print(f"{title} ...", flush=True)
        result = subprocess.run(
            [sys.executable, "-m", *command],
            cwd=common.ROOT,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
        )
        failed |= result.returncode != 0
        output = (result.stdout + result.stderr[-4000:] * bool(result.returncode)).replace(
            str(common.ROOT), "."
        )
        verdict = "FAILED" if result.returncode else "passed"
        page.append(f"## {title}: {verdict}\n\n```\n{output.strip()}\n```\n")
        path.write_text("\n".join(page), "utf-8")
    print(f"Wrote {path}")
    sys.exit(int(failed))


if __name__ == "__main__":
    main()
