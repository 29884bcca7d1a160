"""Draw values where they lie: on a grid, or on a mesh."""

import contextlib
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.tri import Triangulation

from torchdmd.io.layout import Layout
from torchdmd.report.canvas import plain

_MOST_POINTS, _ARROWS = 40_000, 18


def limits(values: np.ndarray) -> tuple[float, float]:
    """Colour limits that ignore outliers, and are symmetric for values of both signs."""
    low, high = np.nanpercentile(values, [1, 99])
    if low == high:
        low, high = np.nanmin(values) - 1e-30, np.nanmax(values) + 1e-30
    return (-max(-low, high), max(-low, high)) if low < 0 < high else (low, high)


def _monotonic(values: np.ndarray) -> bool:
    return bool((np.diff(values) > 0).all() or (np.diff(values) < 0).all())


class Places:
    """The plane of a field. Of one with more than two dimensions, it is the middle slice."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._plane = layout, [0, 1]
        self._triangles: Triangulation | None = None
        self.labels, self._coords = ["", ""], False
        if layout.mesh is None:
            self._on_grid()
        else:
            self._on_mesh(layout.mesh.points)
        names = [name.lower() for name in layout.components or []]
        vector = names in (["u", "v"], ["u", "v", "w"]) or (
            len(names) in (2, 3) and names[0][-1] in "x0" and names[1][-1] in "y1"
        )
        self.is_vector = vector and max(self._plane) < len(names)

    @property
    def colours(self) -> str:
        """For sizes. Arrows need a light ground."""
        return "autumn_r" if self.is_vector else "YlOrRd"

    def _on_grid(self) -> None:
        layout = self._layout
        index = np.arange(np.prod(layout.grid)).reshape(layout.grid).squeeze()
        while index.ndim > 2:
            index = index[len(index) // 2]
        dims = [d for d, size in zip(layout.dims or [], layout.grid, strict=False) if size > 1][-2:]
        lines: Any = [layout.coords.get(dim) for dim in dims or ["", ""]]
        self._coords = all(line is not None and _monotonic(line) for line in lines)
        if self._coords:
            self.labels = [plain(dim) for dim in dims[::-1]]
        else:
            lines = [np.arange(size) for size in index.shape]
        stride = max(index.shape) // 600 + 1
        self._index, self._x, self._y = (
            index[::stride, ::stride],
            lines[1][::stride],
            lines[0][::stride],
        )
        are_lengths = self.labels[0][:1].lower() == "x" or self.labels[0] == "column"
        self._lengths = are_lengths or not self._coords  # Cells of unknown size are square.

    def _on_mesh(self, points: np.ndarray) -> None:
        extents = np.ptp(points, axis=0)
        thin = 2 - int(extents[::-1].argmin())
        self._plane = [axis for axis in range(3) if axis != thin]
        self.labels, self._coords, self._lengths = ["xyz"[axis] for axis in self._plane], True, True
        # The layer nearest to the middle, or as many points as such a layer would have.
        middle = np.quantile(points[:, thin], 0.5, method="lower")
        offsets = np.abs(points[:, thin] - middle)
        index = np.flatnonzero(offsets <= 1e-6 * extents.max())
        if len(index) < len(points) ** (2 / 3) / 2:
            index = offsets.argsort()[: int(2 * len(points) ** (2 / 3))]
        index = index[np.unique(points[index][:, self._plane], axis=0, return_index=True)[1]]
        self._index = np.random.default_rng(0).permutation(index)[:_MOST_POINTS]
        self._x, self._y = points[self._index][:, self._plane].T
        with contextlib.suppress(ValueError, RuntimeError):  # Points on a line are drawn as dots.
            self._triangles = Triangulation(self._x, self._y)

    def _holes(self, triangles: Triangulation) -> np.ndarray:
        """Triangles far larger than those around them span a body or a gap."""
        corners = triangles.triangles
        x, y = self._x[corners], self._y[corners]
        longest = np.hypot(x - np.roll(x, 1, 1), y - np.roll(y, 1, 1)).max(1)
        least = np.full(len(self._x), np.inf)
        np.minimum.at(least, corners, longest[:, None])
        return longest > 3 * least[corners].max(1)

    def of(self, component: int) -> str:
        return f" of {plain(self._layout.components[component])}" if self._layout.components else ""

    def components(self, features: np.ndarray) -> np.ndarray:
        """(n,) → (places, components), with NaN in the masked cells."""
        layout = self._layout
        whole, count = layout.restore(features), len(layout.components or [0])
        if layout.mesh is None:
            return whole.reshape(-1, count)
        nodes = len(layout.mesh.points)  # Of variables without names, the first is drawn.
        return np.moveaxis(whole, whole.shape.index(nodes), 0).reshape(nodes, -1)[:, :count]

    def paint(
        self,
        axes: Any,
        values: np.ndarray,
        colours: str,
        bounds: tuple[float, float],
        smooth: bool = True,
    ) -> Any:
        """`values` has one for each place. Angles must not be `smooth`, since they wrap around."""
        style = {
            "cmap": colormaps[colours].with_extremes(bad="#bdbdbd"),
            "vmin": bounds[0],
            "vmax": bounds[1],
        }
        values, x, y = values[self._index], self._x, self._y
        if self._layout.mesh is None:
            image = axes.pcolormesh(x, y, values, shading="nearest", **style)
        elif self._triangles is None:
            image = axes.scatter(x, y, c=values, **style)
        else:
            missing = np.isnan(values)[self._triangles.triangles].any(1)
            self._triangles.set_mask(self._holes(self._triangles) | missing)
            if smooth:
                image = axes.tripcolor(
                    self._triangles, np.nan_to_num(values), shading="gouraud", **style
                )
            else:
                means = np.exp(1j * np.radians(values))[self._triangles.triangles].sum(1)
                image = axes.tripcolor(
                    self._triangles, facecolors=np.angle(means, deg=True), **style
                )
            axes.set_facecolor("#bdbdbd")
            axes.margins(0)
        if self._lengths and np.ptp(x) < 8 * np.ptp(y) < 32 * np.ptp(x):
            axes.set_aspect("equal")
        if self.labels[1] == "row":  # Pictures start at the top.
            axes.yaxis.set_inverted(True)
        axes.set(xlabel=self.labels[0], ylabel=self.labels[1])
        if not self._coords:
            axes.set(xticks=[], yticks=[])
        return image

    def arrows(self, axes: Any, components: np.ndarray, longest: float) -> Any:
        """One arrow in each box of a coarse grid."""
        x, y = (
            (self._x, self._y)
            if self._layout.mesh
            else map(np.ravel, np.meshgrid(self._x, self._y))
        )
        size = max(np.ptp(x), np.ptp(y)) / _ARROWS or 1.0
        places = np.stack([x - x.min(), y - y.min()], 1) / size
        order = np.linalg.norm(places - places.round(), axis=1).argsort()
        some = order[np.unique(places[order].round(), axis=0, return_index=True)[1]]
        u, v = np.nan_to_num(components[self._index.ravel()[some]][:, self._plane].T)
        scale = (longest or 1.0) * min(_ARROWS, 1.5 * len(some) ** 0.5)
        return axes.quiver(
            x[some], y[some], u, v, scale=scale, scale_units="width", width=0.004, pivot="middle"
        )
