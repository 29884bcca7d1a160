"""Write APEBench's data for the suite, to runs/apebench. It takes 4 GB and about 20 minutes.

APEBench needs JAX, so give it an environment of its own:

    python -m venv .venv-apebench
    .venv-apebench/bin/pip install apebench==0.1.1
    .venv-apebench/bin/python experiments/apebench_data.py [NAME ...]
"""

import sys
from pathlib import Path

import apebench
import numpy as np

FOLDER = Path(__file__).resolve().parents[1] / "runs" / "apebench"
SCORED_STEPS = 100
NAMES = (
    *("diff_disp_1d", "diff_burgers_1d", "diff_kdv_1d", "diff_ks_1d"),
    *("diff_burgers_2d", "diff_ks_2d", "phy_gs_type_2d", "phy_kolm_flow_2d"),
)


def write(name):
    kind, _, axes = name.rpartition("_")
    scenario = apebench.scenarios.scenario_dict[kind](
        num_spatial_dims=int(axes[0]), test_temporal_horizon=SCORED_STEPS
    )
    np.save(FOLDER / f"{name}_train.npy", np.asarray(scenario.get_train_data()))
    np.save(FOLDER / "unfinished.npy", np.asarray(scenario.get_test_data()))
    (FOLDER / "unfinished.npy").rename(FOLDER / f"{name}_test.npy")


if __name__ == "__main__":
    FOLDER.mkdir(parents=True, exist_ok=True)
    for name in sys.argv[1:] or NAMES:
        if not (FOLDER / f"{name}_test.npy").exists():
            write(name)
