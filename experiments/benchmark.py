"""Time torchdmd and its peers in one run, on the same data and threads, and check the answers."""

import functools
import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from threadpoolctl import threadpool_info, threadpool_limits

from experiments import common, footprint, series
from experiments.peers import RANK, eigenvalue_error, make_data, peers
from torchdmd import DelayDMD, LowRankDMD
from torchdmd.report.canvas import BLUE, GREY, ORANGE, panels, save_png

ILL = {"noise": 1e-12, "weakest": 1e-9}
FITS = {
    "wide": (173, 80_000, {}),
    "wider": (501, 200_000, {}),
    "long": (400_000, 72, {}),
    "wide, ill-conditioned": (173, 80_000, ILL),
    "wider, ill-conditioned": (501, 200_000, ILL),
    "long, ill-conditioned": (400_000, 72, ILL),
    "square": (1800, 1900, {}),
}
RIGHT = 1e-2  # An answer is right if every eigenvalue is this near the truth.


def ours(data: torch.Tensor, **options):
    return lambda: (
        LowRankDMD(RANK, **{"ridge": 0.0} | options).fit(data).spectrum().eigenvalues.cpu().numpy()
    )


@functools.cache
def best_layouts(T: int, n: int) -> dict[str, str]:
    """Each peer's faster memory layout, found on a tenth of the data."""
    small = make_data(T // 10 if n / 2 < T else T, n // 10 if n > T / 2 else n)
    jobs = {(job, order): run for order in "CF" for job, run in peers(small, order).items()}
    times = common.best_times(jobs, rounds=2, budget=0.5)[0]
    return {job: min("CF", key=lambda order: times[job, order]) for job, _ in jobs}


def against_peers(name: str, device: str) -> tuple[dict, float]:
    T, n, options = FITS[name]
    data = make_data(T, n, **options)
    by_layout = {order: peers(data, order) for order in "CF"}
    on_device = torch.from_numpy(data).to(device)
    jobs = {"torchdmd": ours(on_device, ridge="auto"), "torchdmd ridge=0": ours(on_device)}
    jobs |= {job: by_layout[order][job] for job, order in best_layouts(T, n).items()}
    if name == "square":
        jobs["torchdmd ridge=0, sketch"] = ours(on_device, sketch=2 * RANK)
    rows = data if n > T else data.T
    times, results = common.best_times(jobs | {"syrk": lambda: rows @ rows.T}, device)
    best = {
        job: (times[job], eigenvalue_error(results[job])) for job in sorted(jobs, key=times.get)
    }
    for job, (_, error) in best.items():
        if job.startswith("torchdmd") and error > RIGHT:
            raise AssertionError(f"{job} is wrong on {name}: an eigenvalue is off by {error:.2g}")
    return best, times["syrk"]


def fits(names: list[str], device: str, out) -> None:
    results = {}

    def rows() -> Iterator[list]:
        for name in names:
            best, syrk = against_peers(name, device)
            results[name] = best
            peers_in_order = [job for job in best if not job.startswith("torchdmd")]
            fastest = peers_in_order[0]
            right = next(job for job in peers_in_order if best[job][1] <= RIGHT)
            for job in sorted(set(best) - set(peers_in_order)):
                seconds, error = best[job]
                ratios = [best[peer][0] / seconds for peer in ("PyDMD DMD", fastest, right)]
                yield [name, job, seconds, *ratios, right, seconds / syrk, error]

    header = [
        *("fit", "ours", "seconds", "× PyDMD DMD", "× the fastest peer"),
        *("× the fastest right peer", "that peer", "syrks", "our error"),
    ]
    common.show(header, rows())
    out.mkdir(parents=True, exist_ok=True)
    (out / "benchmark.json").write_text(json.dumps(results, indent=1))
    plot(results, out)


def plot(results: dict, out) -> None:
    figure, axes = panels((len(results) + 1) // 2, 2, 4.8, 2.1)
    for panel in axes.flat[len(results) :]:
        panel.set_axis_off()
    for panel, (name, best) in zip(axes.flat, results.items(), strict=False):
        jobs = list(best)[::-1]
        colors = [
            ORANGE if job.startswith("torchdmd") else BLUE if best[job][1] <= RIGHT else GREY
            for job in jobs
        ]
        bars = panel.barh(jobs, [best[job][0] for job in jobs], color=colors)
        panel.bar_label(bars, fmt="%.3g", padding=2, fontsize=8)
        panel.set(title=f"{name}: {FITS[name][0]:,} × {FITS[name][1]:,}", xmargin=0.15)
        panel.tick_params(labelsize=8)
    figure.supxlabel("seconds; grey bars have wrong eigenvalues", fontsize=10)
    save_png(figure, out / "benchmark.png")


def variants(device: str) -> Iterator[list]:
    for name in ("wide", "wider", "long"):
        data = torch.from_numpy(make_data(*FITS[name][:2])).to(device)
        single = data.float()
        jobs = {
            "plain": ours(data),
            "layout": ours(data.T.contiguous().T),
            "float32": ours(single),
            "single": ours(single, precision="single"),
        }
        times, results = common.best_times(jobs, device)
        ratios = [times[job] / times["plain"] for job in list(jobs)[1:]]
        worst = max(eigenvalue_error(results[job]) for job in jobs)
        if worst > RIGHT:
            raise AssertionError(f"a variant is wrong on {name}: off by {worst:.2g}")
        yield [
            name,
            times["plain"],
            *ratios,
            eigenvalue_error(results["single"], results["float32"]),
        ]


def rollouts(device: str) -> Iterator[list]:
    for batch, steps, n in ((8, 100, 89_351), (1000, 500, 64), (64, 200, 2000)):
        data = torch.from_numpy(make_data(151, n)).to(device)
        dmd, x0 = LowRankDMD(RANK).fit(data), data[torch.arange(batch) % 100]
        jobs = {
            "rollout": lambda dmd=dmd, x0=x0, steps=steps: dmd(x0, steps),
            "fill": lambda shape=(batch, steps, n), data=data: data.new_ones(shape),
        }
        times, results = common.best_times(jobs, device)
        torch.testing.assert_close(results["rollout"][0, :50], data[1:51], atol=0.2, rtol=0)
        yield [f"{batch} × {steps} × {n:,}", times["rollout"], times["rollout"] / times["fill"]]


def delays(device: str, folder: Path) -> Iterator[list]:
    path = folder / "ett/ETTh1.csv"
    if not path.exists():
        print("ETTh1 is absent: set TORCHDMD_DATA to the folder of the public data")
        return
    data = torch.from_numpy(series.ett(folder)[:8640]).to(device)
    matrix = torch.randn(1400, 1400, dtype=torch.float64, device=device)
    matrix = matrix @ matrix.T
    jobs = {
        ridge: lambda ridge=ridge: DelayDMD(200, 64, ridge).fit(data) for ridge in (0.0, "auto")
    }
    times = common.best_times(
        jobs | {"eigh": lambda: torch.linalg.eigh(matrix)}, device, budget=12
    )[0]
    yield from ([ridge, times[ridge], times[ridge] / times["eigh"]] for ridge in jobs)


def growth(device: str) -> Iterator[list]:
    for base, larger in (
        ((173, 80_000), [(1730, 80_000), (173, 800_000)]),
        ((400_000, 72), [(4_000_000, 72), (400_000, 720)]),
    ):
        times = []
        for T, n in (base, *larger):
            job = ours(torch.from_numpy(make_data(T, n)).to(device))
            times.append(common.best_times({"fit": job}, device)[0]["fit"])
            del job
            work = T * n * min(T, n) / (np.prod(base) * min(base))
            yield [
                f"{T:,} × {n:,}",
                times[-1],
                times[-1] / times[0],
                round(work),
                footprint.measure(T, n, {}),
            ]


def main() -> None:
    parts = ("fits", "variants", "rollouts", "delays", "memory", "growth")
    parser = common.parser(__doc__, data=True)
    parser.add_argument("--device", default="cpu", help="for torchdmd; the peers run on the CPU")
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--fits", nargs="+", choices=FITS, default=list(FITS))
    arguments = parser.parse_args()
    device = arguments.device
    peers(np.ones((2, 2)), "C")  # loads their BLAS
    torch.set_num_threads(arguments.threads)
    threadpool_limits(arguments.threads)
    for pool in threadpool_info():
        print(pool["internal_api"], pool.get("architecture", ""), pool["num_threads"], "threads")
    if "fits" in arguments.parts:
        fits(arguments.fits, device, arguments.out)
    if "variants" in arguments.parts:
        header = ["fit", "seconds", "× transposed", "× float32", "× single"]
        common.show([*header, "single's eigenvalue shift"], variants(device))
    if "rollouts" in arguments.parts:
        common.show(["rollout", "seconds", "× filling the output"], rollouts(device))
    if "delays" in arguments.parts:
        common.show(["ridge", "seconds", "eighs"], delays(device, arguments.data))
    if "memory" in arguments.parts:
        rows = ([name, footprint.measure(*FITS[name])] for name in FITS)
        common.show(["fit on the CPU", "memory beyond input and model, × input"], rows)
    if "growth" in arguments.parts:
        common.show(
            ["shape", "seconds", "× time", "× arithmetic", "memory, × input"], growth(device)
        )


if __name__ == "__main__":
    main()
