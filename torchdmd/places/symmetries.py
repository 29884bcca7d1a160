"""The mirror images and the turns of a grid, and what they do to the variables on it."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor


class Symmetry(NamedTuple):
    """Axis a of an image is axis `order[a]` of the original, in the direction `signs[a]`."""

    order: tuple[int, ...]
    signs: tuple[int, ...]

    @classmethod
    def identity(cls, dimensions: int) -> "Symmetry":
        return cls(tuple(range(dimensions)), (1,) * dimensions)

    @classmethod
    def mirror(cls, dimensions: int, axis: int) -> "Symmetry":
        signs = tuple(-1 if each == axis else 1 for each in range(dimensions))
        return cls(tuple(range(dimensions)), signs)

    @classmethod
    def turn(cls, dimensions: int, first: int, second: int) -> "Symmetry":
        """By a quarter, in the plane of two axes."""
        swapped = {first: second, second: first}
        order = tuple(swapped.get(axis, axis) for axis in range(dimensions))
        return cls(order, cls.mirror(dimensions, first).signs)

    @property
    def is_a_reflection(self) -> bool:
        swaps = sum(earlier > later for earlier, later in combinations(self.order, 2))
        return (swaps + self.signs.count(-1)) % 2 == 1

    def after(self, other: "Symmetry") -> "Symmetry":
        order = tuple(other.order[axis] for axis in self.order)
        signs = (
            sign * other.signs[axis] for axis, sign in zip(self.order, self.signs, strict=True)
        )
        return Symmetry(order, tuple(signs))

    def keeps(self, by_axis: Sequence[object]) -> bool:
        """Whether it only swaps axes that are alike in this."""
        return [by_axis[axis] for axis in self.order] == list(by_axis)

    def of_axes(self, values: Tensor, first: int) -> Tensor:
        """The image of an array whose axes of the grid start at the `first`."""
        axes = list(range(first, first + len(self.order)))
        moved = values.movedim([axes[axis] for axis in self.order], axes)
        return moved.flip([axis for axis, sign in zip(axes, self.signs, strict=True) if sign < 0])

    def of_fields(self, fields: Tensor, patch: Sequence[int]) -> Tensor:
        """Of (..., *sites, channels), whose channels are scalars at each cell of a patch."""
        by_cell = self.of_axes(fields.unflatten(-1, (-1, *patch)), -len(patch))
        return self.of_axes(by_cell.flatten(-len(patch) - 1), -len(patch) - 1)

    def of_variables(self, count: int, vector: Sequence[int], odd: Sequence[int]) -> Tensor:
        """The matrix that gives an image's, from the original's.

        `vector` has the variable along each axis, or none. The `odd` ones change their sign in a
        mirror, as a vorticity does.
        """
        matrix = torch.eye(count, dtype=torch.float64)
        if self.is_a_reflection:
            matrix[list(odd)] *= -1
        for variable, axis, sign in zip(vector, self.order, self.signs, strict=False):
            matrix[variable] = 0
            matrix[variable, vector[axis]] = sign
        return matrix


def generated(
    dimensions: int, mirror_axes: Sequence[int], turn_axes: Sequence[int]
) -> list[Symmetry]:
    """All that these mirrors, and the quarter turns among those axes, make. The identity leads."""
    generators = [Symmetry.mirror(dimensions, axis) for axis in mirror_axes]
    generators += [Symmetry.turn(dimensions, *plane) for plane in combinations(turn_axes, 2)]
    found = [Symmetry.identity(dimensions)]
    for symmetry in found:
        for generator in generators:
            if (product := generator.after(symmetry)) not in found:
                found.append(product)
    return found
