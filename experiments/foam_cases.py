"""Flows past cylinders, each on its own mesh, solved by OpenFOAM for `torchdmd fit` to learn.

It needs `gmshToFoam` and `icoFoam` on the path, as conda-forge's `openfoam` has them.
"""

import re
import subprocess

import meshio
import numpy as np

from experiments import common
from torchdmd.systems.triangles import Plate

SIZE, DEPTH = np.array([1.2, 0.41]), 0.01
PATCHES = ("inlet", "outlet", "walls", "frontAndBack")
PHYSICAL = len(PATCHES) + 1  # the tag of the fluid
SETTLING, END = 0.5, 3.0  # seconds
FILES = {
    "system/controlDict": (
        "startFrom startTime; startTime 0; stopAt endTime; endTime {end}; deltaT 0.002;"
        "writeControl timeStep; writeInterval 10; purgeWrite {frames}; writeFormat binary;"
    ),
    "system/fvSchemes": (
        "ddtSchemes {{default backward;}} gradSchemes {{default leastSquares;}}"
        "divSchemes {{default Gauss linearUpwind grad(U);}}"
        "laplacianSchemes {{default Gauss linear corrected;}}"
        "interpolationSchemes {{default linear;}} snGradSchemes {{default corrected;}}"
    ),
    "system/fvSolution": (
        'solvers {{"p.*" {{solver PCG; preconditioner DIC; tolerance 1e-6; relTol 0.01;}}'
        "U {{solver smoothSolver; smoother symGaussSeidel; tolerance 1e-6;}}}}"
        "PISO {{nCorrectors 2; nNonOrthogonalCorrectors 1;}}"
    ),
    "constant/transportProperties": "nu 0.001;",
    "0/U": (
        "dimensions [0 1 -1 0 0 0 0]; internalField uniform (0 0 0); boundaryField {{"
        "inlet {{type fixedValue; value uniform ({speed} 0 0);}} outlet {{type zeroGradient;}}"
        "walls {{type noSlip;}} frontAndBack {{type empty;}}}}"
    ),
    "0/p": (
        "dimensions [0 2 -2 0 0 0 0]; internalField uniform 0; boundaryField {{"
        "inlet {{type zeroGradient;}} outlet {{type fixedValue; value uniform 0;}}"
        "walls {{type zeroGradient;}} frontAndBack {{type empty;}}}}"
    ),
}
CLASSES = {"U": "volVectorField", "p": "volScalarField"}


def write_mesh(random, path):
    """One layer of wedges."""
    centre, radius = random.uniform((0.2, 0.15), (0.4, 0.26)), random.uniform(0.04, 0.065)
    points, triangles, _ = Plate(SIZE, centre, radius, 0.011, 0.028).meshed(random)
    sides = np.sort(np.stack([triangles, np.roll(triangles, -1, 1)], -1).reshape(-1, 2))
    edges, counts = np.unique(sides, axis=0, return_counts=True)
    edges, back = edges[counts == 1], len(points)
    x = points[edges, 0].mean(1)
    blocks = {
        "quad": (np.c_[edges, edges[:, ::-1] + back], np.select([x == 0, x == SIZE[0]], [1, 2], 3)),
        "triangle": (np.r_[triangles, triangles + back], np.full(2 * len(triangles), 4)),
        "wedge": (np.c_[triangles, triangles + back], np.full(len(triangles), PHYSICAL)),
    }
    tags = [tag for _, tag in blocks.values()]
    meshio.Mesh(
        np.concatenate([np.c_[points, np.full(back, z)] for z in (0, DEPTH)]),
        [(kind, cells) for kind, (cells, _) in blocks.items()],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data={name: np.array([tag, 2]) for tag, name in enumerate(PATCHES, 1)},
    ).write(path, "gmsh22", binary=False)


def solve(case, random):
    values = {
        "speed": random.uniform(0.9, 1.3),
        "end": END,
        "frames": round((END - SETTLING) / 0.02),
    }
    for name, text in FILES.items():
        path = case / name
        path.parent.mkdir(parents=True, exist_ok=True)
        kind = CLASSES.get(path.name, "dictionary")
        header = f"FoamFile {{version 2.0; format ascii; class {kind}; object {path.name};}}"
        path.write_text(f"{header}\n{text.format(**values)}\n")
    write_mesh(random, case / "mesh.msh")
    subprocess.run(["gmshToFoam", "mesh.msh"], cwd=case, check=True, stdout=subprocess.DEVNULL)
    boundary = case / "constant/polyMesh/boundary"
    boundary.write_text(
        re.sub(r"(frontAndBack\s*{\s*type\s+)\w+", r"\1empty", boundary.read_text())
    )
    subprocess.run(["icoFoam"], cwd=case, check=True, stdout=subprocess.DEVNULL)


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--count", type=int, default=9)
    arguments = parser.parse_args()
    for number in range(arguments.count):
        solve(arguments.out / f"case{number}", np.random.default_rng(number))


if __name__ == "__main__":
    main()
