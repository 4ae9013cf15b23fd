"""Any linear programme, with whole variables or without, on HiGHS."""

from __future__ import annotations

import functools
import hashlib
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from perturbopt._core.complaints import warn
from perturbopt._core.facts import Call, Declaring, Facts, announced
from perturbopt._core.host import as_host_array, as_host_scores, call_on_host
from perturbopt._core.masks import as_mask
from perturbopt._core.values import Value
from perturbopt._solvers.batches import as_time_limit, closed_where_absent
from perturbopt._solvers.programmes.batch import Group, solve_batch
from perturbopt._solvers.programmes.highs import import_highspy
from perturbopt._solvers.programmes.programme import Limits, Matrix

if TYPE_CHECKING:
    from scipy.optimize import Bounds, LinearConstraint
    from scipy.sparse import csc_array


class _Rows(NamedTuple):
    """One of the constraints. Its matrix is sparse unless it is traced."""

    matrix: csc_array | Array
    lower: np.ndarray | Array
    upper: np.ndarray | Array


@dataclass(frozen=True, eq=False, repr=False)
class linear_program(Value, Declaring):
    """A solver for max ⟨scores, x⟩ subject to `lb <= A @ x <= ub`. It needs the `highs` extra.

    The arguments are those of `scipy.optimize.milp`. `A`, `lb`, `ub` and the bounds may be traced,
    and differ under `vmap`; their derivative is 0. HiGHS solves on the host, with no gap, and each
    solution is checked against the constraints as given.

    Args:
        constraints: A `LinearConstraint`, a tuple `(A, lb, ub)`, or a list of either. `A` is dense
            or sparse.
        bounds: A `Bounds` or a pair `(lower, upper)`. None keeps the variables at 0 or above.
        integrality: For each variable or for all: 0 is continuous and 1 whole. 2 and 3 are the
            same, but the variable may also be 0 outside its bounds.
        time_limit: Seconds for each instance. At the limit, it warns and gives the best solution
            so far, or NaN if there is none.

    Call:
        `solver(scores, mask=None)`. The scores may cover only the first variables, and y covers the
        same. A variable that is False in the mask, or whose score is −∞, is held at 0. y is all NaN
        if a score is NaN or +∞, if a traced number is NaN, or if nothing is feasible. An unbounded
        programme is an error.

    Example:
        >>> import numpy as np, perturbopt as po
        >>> solver = po.linear_program(([[2, 2]], -np.inf, 3), bounds=(0, 1))
        >>> print(solver([2.0, 1.0]))
        [1.  0.5]
    """

    constraints: LinearConstraint | tuple | Sequence[LinearConstraint | tuple]
    bounds: Bounds | tuple[ArrayLike, ArrayLike] | None = None
    integrality: ArrayLike | None = None
    _: KW_ONLY
    time_limit: float | None = None
    _solver: _Solver = field(init=False)
    _given: tuple = field(init=False)  # What `_solver` takes after the scores and the mask

    def __post_init__(self) -> None:
        import_highspy()
        parts, bounds, kinds = _read(self.constraints, self.bounds, self.integrality)
        matrices, row_lower, row_upper = zip(*parts, strict=True)
        fixed = tuple(None if _is_traced(matrix) else matrix for matrix in matrices)
        self._keep(
            constraints=tuple(map(tuple, parts)),
            bounds=bounds,
            integrality=kinds,
            _solver=_Solver(
                fixed, tuple(m.shape[0] for m in matrices), kinds, as_time_limit(self.time_limit)
            ),
            _given=(tuple(filter(_is_traced, matrices)), row_lower, row_upper, *bounds),
        )

    def __call__(self, scores: ArrayLike, mask: ArrayLike | None = None) -> Array:
        return announced(self, self._solve, Call(scores, (), {"mask": mask}))

    def _solve(self, scores: ArrayLike, mask: ArrayLike | None) -> Array:
        scores, dtype = as_host_scores(scores)
        width = len(self._solver.kinds)
        if scores.ndim != 1 or len(scores) > width:
            raise ValueError(
                f"scores must have shape (k,), for the first k of the {width} variables, "
                f"not {scores.shape}."
            )
        output, mask = jax.ShapeDtypeStruct(scores.shape, dtype), as_mask(mask, scores.shape)
        return call_on_host(self._solver, output, np.zeros(0, dtype), scores, mask, *self._given)

    def _facts(self, call: Call) -> Facts:
        lower, upper = self._given[3:]
        if _is_traced(lower) or _is_traced(upper):
            return Facts()
        is_binary = (self._solver.kinds % 2 == 1) & (lower > -0.99) & (upper < 1.99)
        return Facts(on_sphere=bool(is_binary.all()))

    @functools.cached_property
    def _digest(self) -> bytes | int:
        if any(map(_is_traced, jax.tree.leaves(self._given))):
            return id(self)
        matrix, (_, row_lower, row_upper, *bounds) = self._solver.matrix.entries, self._given
        arrays = matrix.shape, matrix.indptr, matrix.indices, matrix.data, self._solver.kinds
        return hashlib.sha256(
            np.concatenate([*arrays, *row_lower, *row_upper, *bounds]) + 0.0
        ).digest()

    def _identity(self) -> tuple:
        return type(self), self._digest, self._solver.time_limit

    def __repr__(self) -> str:
        kinds, rows = self._solver.kinds, sum(self._solver.heights)
        limit = "" if self.time_limit is None else f", time_limit: {self.time_limit}"
        sizes = f"constraints: {rows}, variables: {len(kinds)}, whole: {np.sum(kinds % 2)}"
        return f"linear_program({sizes}{limit})"


@dataclass(frozen=True, eq=False)
class _Solver:
    """The side of the host, which holds nothing traced. A traced matrix is None among `fixed`."""

    fixed: tuple[csc_array | None, ...]
    heights: tuple[int, ...]
    kinds: np.ndarray
    time_limit: float

    @functools.cached_property
    def matrix(self) -> Matrix:
        return self._stacked([])

    def __call__(
        self,
        count: int,
        like: np.ndarray,
        scores: np.ndarray,
        mask: np.ndarray | None,
        matrices: tuple[np.ndarray, ...],
        *given: Any,
    ) -> list[np.ndarray]:
        width = len(self.kinds)
        limits = Limits(
            *(_joined(parts, self.heights) for parts in given[:2]),
            *(_joined([bound], [width]) for bound in given[2:]),
        )
        covered, padded = scores.shape[1], np.zeros((count, width))
        padded[:, :covered] = closed_where_absent(count, scores, mask)
        y = solve_batch(self._groups(count, matrices), limits, padded, self.time_limit)[:, :covered]
        whole = y[:, self.kinds[:covered] % 2 == 1]
        if (lost := whole[abs(whole.astype(like.dtype) - whole) > 0]).size:
            warn(
                f"A solution has the whole number {lost[0]:.0f}, which {like.dtype} cannot hold. "
                "It is rounded, and may break a constraint. Use float64, in JAX's 64-bit mode."
            )
        return [y]

    def _groups(self, count: int, matrices: tuple[np.ndarray, ...]) -> list[Group]:
        """Neighbours share a matrix if they are samples of one instance."""
        if not matrices:
            return [(self.matrix, np.arange(count))]
        is_new = np.zeros(count - 1, bool)
        for batch in matrices:
            is_new |= len(batch) > 1 and (batch[1:] != batch[:-1]).any((1, 2))
        groups = []
        for rows in np.split(np.arange(count), np.flatnonzero(is_new) + 1):
            own = [batch[rows[0] % len(batch)].astype(float) for batch in matrices]
            if all(np.isfinite(part).all() for part in own):
                groups.append((self._stacked(own), rows))
        return groups

    def _stacked(self, traced: list[np.ndarray]) -> Matrix:
        from scipy import sparse

        given = map(sparse.csc_array, traced)
        parts = [next(given) if part is None else part for part in self.fixed]
        return Matrix(sparse.vstack(parts, format="csc") if parts[1:] else parts[0], self.kinds)


def _joined(parts: Sequence[np.ndarray], sizes: Sequence[int]) -> np.ndarray:
    """Side by side in float64, with one row if all have one. A traced part may be a scalar."""
    joined, end = np.empty((max(map(len, parts)), sum(sizes))), 0
    for part, size in zip(parts, sizes, strict=True):
        joined[:, end : end + size] = part if part.ndim == 2 else part[:, None]
        end += size
    return joined


def _read(
    constraints: object, bounds: object, integrality: ArrayLike | None
) -> tuple[list[_Rows], tuple, np.ndarray]:
    from scipy import sparse
    from scipy.optimize import Bounds

    parts = _as_constraints(constraints)
    widths = {part.matrix.shape[1] for part in parts}
    if len(widths) > 1:
        raise ValueError(f"constraints must all have as many columns, not {sorted(widths)}.")
    if isinstance(bounds, Bounds):
        bounds = bounds.lb, bounds.ub
    bounds = (0, np.inf) if bounds is None else bounds
    if not isinstance(bounds, Sequence | np.ndarray | Array) or len(bounds) != 2:
        raise ValueError("bounds must be a Bounds or a pair (lower, upper), as for SciPy's milp.")
    lower, upper = (_as_numbers("bounds", bound) for bound in bounds)
    kinds = _as_numbers("integrality", 0 if integrality is None else integrality)
    width = widths.pop() if widths else max(lower.size, upper.size, kinds.size)
    if width == 0:
        raise ValueError("constraints must have a column for each variable, but have none.")
    if _is_traced(kinds):
        raise TypeError("integrality must not be traced. Give it as a list or a NumPy array.")
    kinds = _one_each("integrality", kinds, width)
    if not np.isin(kinds, range(4)).all():
        raise ValueError("integrality must hold only 0, 1, 2 and 3.")
    return (
        parts or [_Rows(sparse.csc_array((0, width)), np.empty(0), np.empty(0))],
        (
            _one_each("The lower bounds", lower, width, never=np.inf),
            _one_each("The upper bounds", upper, width, never=-np.inf),
        ),
        np.asarray(kinds, np.int32),
    )


def _as_constraints(given: object) -> list[_Rows]:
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

    return list(map(_as_rows, given))


def _as_rows(given: object) -> _Rows:
    from scipy import sparse
    from scipy.optimize import LinearConstraint

    if isinstance(given, LinearConstraint):
        given = given.A, given.lb, given.ub
    if not isinstance(given, list | tuple) or len(given) != 3:
        raise ValueError("Each of the constraints must be a LinearConstraint or (A, lb, ub).")
    matrix: Any = given[0] if sparse.issparse(given[0]) else _as_numbers("A", given[0])
    matrix = matrix.reshape(1, -1) if matrix.ndim < 2 else matrix
    if matrix.ndim != 2:
        raise ValueError(f"A constraint's matrix must have two axes, not shape {matrix.shape}.")
    if not _is_traced(matrix):
        matrix = sparse.csc_array(matrix, dtype=float, copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        if not np.isfinite(matrix.data).all():
            raise ValueError("The matrix of the constraints must be finite.")
    return _Rows(
        matrix,
        _one_each("A constraint's lb", given[1], matrix.shape[0], never=np.inf),
        _one_each("A constraint's ub", given[2], matrix.shape[0], never=-np.inf),
    )


def _is_constraint(given: object) -> bool:
    """Whether it is `(A, lb, ub)` itself, and not a part of one, such as three rows or bounds."""
    from scipy.optimize import LinearConstraint

    if isinstance(given, list | tuple):
        return len(given) == 3 and (isinstance(given[0], Sequence) or np.ndim(given[0]) > 0)
    return isinstance(given, LinearConstraint)


def _is_traced(array: object) -> bool:
    return isinstance(array, jax.core.Tracer)


def _as_numbers(name: str, values: ArrayLike) -> np.ndarray | Array:
    try:
        return np.asarray(values, float)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError):
        return as_host_array(name, values)


def _one_each(
    name: str, values: ArrayLike, count: int, never: float = np.nan
) -> np.ndarray | Array:
    array = _as_numbers(name, values)
    if array.shape not in ((), (1,), (count,)):
        raise ValueError(f"{name} must be a scalar or have shape ({count},), not {array.shape}.")
    if _is_traced(array):
        return array
    if np.isnan(array).any():
        raise ValueError(f"{name} must hold no NaN or None. No limit is written as ±inf.")
    if (array == never).any():
        raise ValueError(f"{name} must not be {never}, which nothing satisfies.")
    return np.full(count, array)
