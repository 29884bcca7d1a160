"""A travelling wave of 1 Hz, written as solvers and instruments write their files."""

import av
import numpy as np
import pyvista

DT, COUNT = 0.05, 12
TIMES = DT * np.arange(COUNT)


def velocity(points, t):
    phase = 2 * np.pi * t - points[:, 0]
    return np.stack([np.cos(phase) * np.cos(points[:, 1]), np.sin(phase), 0.1 * np.cos(phase)], 1)


def annulus():
    return pyvista.Disc(inner=0.6, outer=2.5, r_res=8, c_res=30).cast_to_unstructured_grid()


def mesh_series(folder, suffix=".vtu", count=COUNT, on_cells=False):
    """Gives the values of U. Only the index, `flow.pvd` beside the folder, has the times."""
    folder.mkdir()
    grid, values, sets = annulus(), [], []
    data, points = (
        (grid.cell_data, grid.cell_centers().points) if on_cells else (grid.point_data, grid.points)
    )
    for index in range(count):
        values.append(velocity(np.array(points, float), DT * index))
        data["U"], data["p"], data["cellID"] = (
            values[-1],
            1e5 * values[-1][:, 0],
            np.arange(len(points)),
        )
        grid.save(folder / f"flow_{index}{suffix}")
        sets.append(f'<DataSet timestep="{DT * index}" file="{folder.name}/flow_{index}{suffix}"/>')
    index = f'<VTKFile type="Collection"><Collection>{"".join(sets)}</Collection></VTKFile>'
    (folder.parent / "flow.pvd").write_text(index)
    return np.array(values)


def frames(count=COUNT, height=32, width=48):
    """A still background with a wave that runs across it, as bytes."""
    t, y, x = np.ogrid[:count, :height, :width]
    wave = 40 * np.cos(2 * np.pi * DT * t - x / 5) * np.exp(-(((y - 8) / 5) ** 2))
    return (60 + 3 * y + x + wave).round().astype(np.uint8)


def video(path, pictures):
    with av.open(str(path), "w") as container:
        stream = container.add_stream("libx264", round(1 / DT), options={"crf": "0"})
        stream.height, stream.width = pictures.shape[1:]
        for picture in pictures:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(picture, "gray")))
        container.mux(stream.encode())


def foam_file(path, kind, body, binary=False):
    path.parent.mkdir(parents=True, exist_ok=True)
    head = (
        f"FoamFile\n{{\n    version 2.0;\n    format {'binary' if binary else 'ascii'};\n"
        f'    arch "LSB;label=32;scalar=64";\n    class {kind};\n    object {path.name};\n}}\n'
    )
    path.write_bytes(head.encode() + body)


def foam_list(rows):
    lines = [f"({' '.join(map(str, row))})" if np.ndim(row) else str(row) for row in rows]
    return f"{len(rows)}\n(\n{chr(10).join(lines)}\n)\n"


def foam_field(path, values, binary):
    kind = "scalar" if values.ndim == 1 else "vector"
    listed = (
        f"{len(values)}\n(".encode() + values.tobytes() + b")"
        if binary
        else foam_list(values).encode()
    )
    body = (
        f"dimensions [0 1 -1 0 0 0 0];\ninternalField nonuniform List<{kind}> \n".encode() + listed
    )
    body += b";\nboundaryField\n{\n walls { type zeroGradient; }\n}\n"
    foam_file(path, f"vol{kind.title()}Field", body, binary)


def foam_case(case, binary, cells=5):
    """A row of cubes. Gives the values of U after the uniform start."""
    points = [(i, y, z) for i in range(cells + 1) for y, z in ((0, 0), (1, 0), (1, 1), (0, 1))]
    faces = [([4 * i + k for k in range(4)], i - 1) for i in range(1, cells + 1)]
    faces.append(([3, 2, 1, 0], 0))
    for i, k in np.ndindex(cells, 4):
        a, b = 4 * i + k, 4 * i + (k + 1) % 4
        faces.append(([a, b, b + 4, a + 4], i))
    mesh = case / "constant/polyMesh"
    foam_file(mesh / "points", "vectorField", foam_list(points).encode())
    listed = "\n".join(f"4({' '.join(map(str, face))})" for face, _ in faces)
    foam_file(mesh / "faces", "faceList", f"{len(faces)}\n(\n{listed}\n)\n".encode())
    foam_file(mesh / "owner", "labelList", foam_list([owner for _, owner in faces]).encode())
    foam_file(mesh / "neighbour", "labelList", foam_list(range(1, cells)).encode())
    walls = f"1\n(\nwalls {{ type wall; nFaces {4 * cells + 2}; startFace {cells - 1}; }}\n)\n"
    foam_file(mesh / "boundary", "polyBoundaryMesh", walls.encode())
    foam_file(case / "system/controlDict", "dictionary", b"application icoFoam;\ndeltaT 0.05;\n")
    start = b"dimensions [0 1 -1 0 0 0 0];\ninternalField uniform (1 0 0);\nboundaryField {}\n"
    foam_file(case / "0/U", "volVectorField", start)
    centres, values = np.c_[np.arange(cells) + 0.5, np.full((cells, 2), 0.5)], []
    for t in TIMES + DT:
        values.append(velocity(centres, t))
        foam_field(case / f"{t:.6g}/U", values[-1], binary)
        foam_field(case / f"{t:.6g}/p", values[-1][:, 0].copy(), binary)
    return np.array(values)
