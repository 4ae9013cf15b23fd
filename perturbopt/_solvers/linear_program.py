"""Any linear programme, with whole variables or without, on HiGHS."""

from __future__ import annotations

import functools
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from perturbopt._core.facts import Call, Declaring, Facts, announced
from perturbopt._core.host import as_host_scores, call_on_host
from perturbopt._core.masks import as_mask
from perturbopt._core.values import Value
from perturbopt._solvers.highs import Models, Programme, import_highspy

if TYPE_CHECKING:
    from scipy.optimize import Bounds, LinearConstraint
    from scipy.sparse import csr_array


@dataclass(frozen=True, eq=False, repr=False)
class linear_program(Value, Declaring):
    """A solver for max ⟨scores, x⟩ subject to `lb <= A @ x <= ub`. It needs the `highs` extra.

    The arguments are those of `scipy.optimize.milp`. HiGHS solves on the host, to its tolerances
    and with no gap, and keeps its model from one solve to the next.

    Args:
        constraints: A `LinearConstraint`, a tuple `(A, lb, ub)`, or a list of either. `A` is dense
            or sparse.
        bounds: A `Bounds` or a pair `(lower, upper)`. None keeps the variables at 0 or above.
        integrality: For each variable or for all: 0 is continuous and 1 whole. 2 and 3 are the
            same, but the variable may also be 0 outside its bounds.

    Returns:
        `solver(scores, mask=None)`. The scores may cover only the first variables, and y covers the
        same. A variable that is False in the mask, or whose score is −∞, is held at 0. y is all NaN
        if a score is NaN or +∞, or if nothing is feasible. An unbounded programme is an error.

    Example:
        >>> import numpy as np, perturbopt as po
        >>> solver = po.linear_program(([[2, 2]], -np.inf, 3), bounds=(0, 1))
        >>> print(solver([2.0, 1.0]))
        [1.  0.5]
    """

    constraints: LinearConstraint | tuple | Sequence[LinearConstraint | tuple]
    bounds: Bounds | tuple[ArrayLike, ArrayLike] | None = None
    integrality: ArrayLike | None = None
    _models: Models = field(init=False)

    def __post_init__(self) -> None:
        import_highspy()
        own = _read(self.constraints, self.bounds, self.integrality)
        self._keep(constraints=own[:3], bounds=own[3:5], integrality=own.kinds, _models=Models(own))

    def __call__(self, scores: ArrayLike, mask: ArrayLike | None = None) -> Array:
        return announced(self, self._solve, Call(scores, (), {"mask": mask}))

    def _solve(self, scores: ArrayLike, mask: ArrayLike | None) -> Array:
        scores, dtype = as_host_scores(scores)
        width = len(self._models.programme.lower)
        if scores.ndim != 1 or len(scores) > width:
            raise ValueError(
                f"scores must have shape (k,), for the first k of the {width} variables, "
                f"not {scores.shape}."
            )
        output = jax.ShapeDtypeStruct(scores.shape, dtype)
        return call_on_host(self._models, output, scores, as_mask(mask, scores.shape))

    def _facts(self, call: Call) -> Facts:
        own = self._models.programme
        is_binary = (own.kinds % 2 == 1) & (own.lower > -1) & (own.upper < 2)
        return Facts(on_sphere=bool(is_binary.all()))

    @functools.cached_property
    def _digest(self) -> bytes:
        matrix, *others = self._models.programme
        arrays = matrix.indptr, matrix.indices, matrix.data, *others
        return hashlib.sha256(np.concatenate([matrix.shape, *arrays]) + 0.0).digest()

    def _identity(self) -> tuple:
        return type(self), self._digest

    def __repr__(self) -> str:
        own = self._models.programme
        (rows, columns), whole = own.matrix.shape, np.count_nonzero(own.kinds % 2)
        return f"linear_program(constraints: {rows}, variables: {columns}, whole: {whole})"


def _read(constraints: object, bounds: object, integrality: ArrayLike | None) -> Programme:
    from scipy import sparse
    from scipy.optimize import Bounds

    parts = _as_constraints(constraints)
    widths = {matrix.shape[1] for matrix, _, _ in parts}
    if len(widths) > 1:
        raise ValueError(f"constraints must all have as many columns, not {sorted(widths)}.")
    if isinstance(bounds, Bounds):
        bounds = bounds.lb, bounds.ub
    bounds = (0, np.inf) if bounds is None else bounds
    if not isinstance(bounds, Sequence | np.ndarray) or len(bounds) != 2:
        raise ValueError("bounds must be a Bounds or a pair (lower, upper), as for SciPy's milp.")
    kinds = 0 if integrality is None else integrality
    width = widths.pop() if widths else max(map(np.size, (*bounds, kinds)))
    if width == 0:
        raise ValueError("constraints must have a column for each variable, but have none.")
    parts.append((sparse.csr_array((0, width)), np.empty(0), np.empty(0)))
    matrices, row_lower, row_upper = zip(*parts, strict=True)
    matrix = sparse.vstack(matrices, format="csc")
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all():
        raise ValueError("The matrix of the constraints must be finite.")
    kinds = _one_each("integrality", kinds, width)
    if not np.isin(kinds, range(4)).all():
        raise ValueError("integrality must hold only 0, 1, 2 and 3.")
    return Programme(
        matrix=matrix,
        row_lower=np.concatenate(row_lower),
        row_upper=np.concatenate(row_upper),
        lower=_one_each("The lower bounds", bounds[0], width),
        upper=_one_each("The upper bounds", bounds[1], width),
        kinds=kinds.astype(np.int32),
    )


def _as_constraints(given: object) -> list[tuple[csr_array, np.ndarray, np.ndarray]]:
    from scipy import sparse
    from scipy.optimize import LinearConstraint

    if isinstance(given, LinearConstraint):
        given = [given]
    elif given is None:
        given = []
    elif not isinstance(given, list | tuple):
        raise TypeError(
            "constraints must be a LinearConstraint, a tuple (A, lb, ub) or a list of them, "
            f"not {type(given).__name__}."
        )
    elif len(given) == 3 and not all(map(_is_constraint, given)):
        given = [given]

    def read(one: object) -> tuple[csr_array, np.ndarray, np.ndarray]:
        if isinstance(one, LinearConstraint):
            one = one.A, one.lb, one.ub
        if not isinstance(one, list | tuple) or len(one) != 3:
            raise ValueError("Each of the constraints must be a LinearConstraint or (A, lb, ub).")
        matrix = one[0] if sparse.issparse(one[0]) else np.atleast_2d(np.asarray(one[0], float))
        if matrix.ndim != 2:
            raise ValueError(f"A constraint's matrix must have two axes, not shape {matrix.shape}.")
        return (
            sparse.csr_array(matrix, dtype=float, copy=True),
            _one_each("A constraint's lb", one[1], matrix.shape[0]),
            _one_each("A constraint's ub", one[2], matrix.shape[0]),
        )

    return list(map(read, given))


def _is_constraint(given: object) -> bool:
    """Whether it is `(A, lb, ub)` itself, and not a part of one, such as three rows or bounds."""
    from scipy.optimize import LinearConstraint

    if isinstance(given, list | tuple):
        return len(given) == 3 and np.ndim(given[0]) > 0
    return isinstance(given, LinearConstraint)


def _one_each(name: str, values: ArrayLike, count: int) -> np.ndarray:
    array = np.asarray(values, float)
    if array.shape not in ((), (1,), (count,)):
        raise ValueError(f"{name} must be a scalar or have shape ({count},), not {array.shape}.")
    if np.isnan(array).any():
        raise ValueError(f"{name} must hold no NaN or None. No limit is written as ±inf.")
    return np.full(count, array)
