"""Run every config as a user would, and tabulate the test errors and times."""

import json
import shutil
import subprocess
import sys
import time

from experiments import common

SYSTEMS = ("slow_manifold", "pendulum", "mean_field", "duffing", "van_der_pol", "wake")
PARTLY_SEEN = ("one_sensor", "noisy_sensor", "forced_pendulum")
FILES = ("ett/ETTh1.csv", "cylinder/vonKarman_a.dat")


def main() -> None:
    parser = common.parser(__doc__, data=True)
    parser.add_argument("names", nargs="*", default=[*SYSTEMS, *PARTLY_SEEN, *FILES])
    arguments = parser.parse_args()

    def run(name: str) -> list[object]:
        out = arguments.out / "configs" / name
        shutil.rmtree(out, ignore_errors=True)  # or it would resume
        source = ["--data.source", str(arguments.data / name)] if name in FILES else []
        command = ["train", "--config", "file" if source else name, "--out", str(out), *source]
        start = time.perf_counter()
        subprocess.run(
            [sys.executable, "-m", "torchdmd", *command], check=True, capture_output=True
        )
        seconds = round(time.perf_counter() - start)
        metrics = json.loads((out / "metrics.json").read_text())
        keys = ("rank", "test_mse", "linear_dmd_mse", "select_mse", "persistence_mse")
        rates = ", ".join(f"{rate:.5f}" for rate in metrics["growth_rate"][:3])
        return [name, *(metrics[key] for key in keys), seconds, rates]

    header = [
        "config",
        "rank",
        "test MSE",
        "linear DMD",
        "select",
        "last state",
        "seconds",
        "rates",
    ]
    common.show(header, map(run, arguments.names))


if __name__ == "__main__":
    main()
