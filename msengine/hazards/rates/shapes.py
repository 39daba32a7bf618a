"""Where the shape parameters of a parametric rate stand, and how covariates move them."""

from functools import cached_property
from typing import Any

import numpy as np

from msengine_kernels.compiling import Floats, Positions


class ShapeLayout:
    """Each shape parameter is a linear predictor, which for most has the intercept alone.

    After the formula's coefficients come the baseline's shape parameters, and then those of each
    column whose effect changes with time.
    """

    def __init__(self, shapes: int, columns: int, counts: Positions | None) -> None:
        """`counts` says for each of the columns how many of the first shapes it moves."""
        moves = np.zeros((columns, shapes), dtype=bool)
        if counts is not None:
            moves |= np.arange(shapes) < counts[:, None]
        moves[0] = True
        self.shapes = shapes
        self.columns = columns
        # Of each parameter after the formula's.
        self.column, self.shape = np.nonzero(moves)
        self.changing = np.flatnonzero(moves[1:].any(axis=1)) + 1  # columns

    def names(self, of_columns: list[str], of_shapes: list[str]) -> list[str]:
        """Of all parameters."""
        return of_columns + [
            f"{of_columns[column]}:{of_shapes[shape]}" if column else of_shapes[shape]
            for column, shape in zip(self.column, self.shape, strict=True)
        ]

    @cached_property
    def predictors(self) -> list[tuple[Positions, Positions]]:
        """For each shape, its parameters and their columns."""
        places = [np.flatnonzero(self.shape == shape) for shape in range(self.shapes)]
        return [(self.columns + own, self.column[own]) for own in places]

    def matrix(self, theta: Any) -> Any:
        """(shapes, columns), with any further axes of theta."""
        matrix = np.zeros((self.shapes, self.columns, *theta.shape[1:]), dtype=theta.dtype)
        matrix[self.shape, self.column] = theta[self.columns :]
        return matrix

    def baseline(self, theta: Floats) -> Floats:
        """The shape at the centre of the columns."""
        return theta[self.columns : self.columns + self.shapes]

    def of_rows(self, theta: Floats, changing: Floats) -> Floats:
        """As a family takes it, given the centred `changing` columns; in lanes if theta is."""
        baseline = self.baseline(theta)
        if not self.changing.size:
            return baseline if theta.ndim == 1 else baseline[..., None]
        effects = np.moveaxis(self.matrix(theta)[:, self.changing], 1, -1)
        return baseline[..., None] + effects @ changing

    def slopes(self, in_shapes: list[Floats], changing: Floats) -> list[Floats]:
        """In each parameter after the formula's, from those in the shapes."""
        x = dict(zip(self.changing.tolist(), changing, strict=True))
        return [
            in_shapes[shape] * x[column] if column else in_shapes[shape]
            for column, shape in zip(self.column.tolist(), self.shape.tolist(), strict=True)
        ]
