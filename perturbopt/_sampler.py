"""Monte Carlo means over perturbed scores, with unbiased derivatives of every order.

A solver is piecewise constant, so derivatives come from the density instead: each sample x is
held still and weighted by p(x | scores) / p(x | scores, held still). That weight is 1, and its
derivatives are those of the expectation. Each group of samples (one, or an antithetic pair) has
the mean of the other groups subtracted first. Being independent of the group, this baseline adds
no bias, and it makes the derivatives blind to a constant in the function.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from perturbopt._core.checks import check_count, check_key, check_positive, count_entries
from perturbopt._core.complaints import nan_where
from perturbopt._core.derivatives import with_derivatives_of
from perturbopt._core.fusion import isolated
from perturbopt._core.problem import Problem
from perturbopt._core.sharding import zeros_of
from perturbopt._core.threefry import fold_in
from perturbopt._core.types import PyTree, Tree
from perturbopt._noise import Multiplicative, Noise, SumOfGamma, as_perturbation

CHUNK_SIZE = 256
# Perturbed scores of one instance in a chunk, so that a batch of them stays in a CPU's cache.
_CACHED_VALUES = 1024


class _Sums(NamedTuple):
    """Sums over samples of one output f, less an offset. All but the first are worth 0."""

    value: Array  # Σ f
    weighted: Array  # Σ f·(weight − 1)
    excess: Array  # Σ (weight − 1)
    own: Array  # Σ over groups of (Σ f)·(Σ (weight − 1)): what a baseline must leave out


class Sampler:
    """Draws `num_samples` perturbations of the scores, `chunk_size` at a time."""

    def __init__(
        self,
        num_samples: int,
        sigma: ArrayLike,
        noise: Noise | SumOfGamma | Multiplicative,
        chunk_size: int | None,
        pairs_help: bool = False,
        needs_density: bool = True,
    ) -> None:
        self.num_samples = check_count("num_samples", num_samples)
        self._chunk_size = None if chunk_size is None else check_count("chunk_size", chunk_size)
        self.sigma = check_positive("sigma", sigma)
        self.perturbation = as_perturbation(noise, self.sigma, needs_density)
        self.is_additive = not isinstance(noise, Multiplicative)
        self.has_density = hasattr(self.perturbation.noise, "log_prob")
        antithetic = getattr(self.perturbation.noise, "antithetic", False)
        paired = pairs_help if antithetic is None else antithetic
        # A lone pair would have no other group to take its baseline from.
        self._group_size = 2 if paired and num_samples % 2 == 0 and num_samples >= 4 else 1

    def perturb(self, scores: PyTree, sigma: ArrayLike, draws: PyTree) -> PyTree:
        return jax.tree.map(
            lambda s, z: self.perturbation.apply(s, jnp.asarray(sigma, s.dtype), z), scores, draws
        )

    def mean(
        self,
        function: Callable[[PyTree, PyTree], object],
        key: Array,
        problem: Problem,
        credit: Callable[[PyTree], PyTree],
    ) -> Any:
        """The mean of `function(perturbed_scores, draws)`, a pytree of floating arrays.

        Given each score's log density, `credit` returns the one that weights each output, as a
        prefix of the outputs' tree: the sum over the scores that the output depends on, with the
        output's leading axes if that differs along them; or None, to ignore the scores.
        """
        check_key(key)
        means = self._mean(function, key, problem, credit)
        if isinstance(self.sigma, float):
            return means
        # A traced sigma that is not positive has become NaN, which a solver may hide.
        return jax.tree.map(partial(nan_where, jnp.isnan(self.sigma)), means)

    def each(
        self, function: Callable[[PyTree, PyTree], Tree], key: Array, problem: Problem
    ) -> Tree:
        """The samples of the function themselves, along a first axis."""
        check_key(key)
        groups = jnp.arange(self.num_samples // self._group_size)
        outputs, _ = self._evaluate(function, key, problem, lambda _: None, groups)
        return jax.tree.map(lambda a: a.reshape(self.num_samples, *a.shape[2:]), outputs)

    def _mean(self, function: Callable, key: Array, problem: Problem, credit: Callable) -> PyTree:
        if self.num_samples == 1:
            return self._mean_of_one(function, key, problem, credit)
        evaluate = partial(self._evaluate, function, key, problem, credit)
        num_groups = self.num_samples // self._group_size
        most = max(1, (self._chunk_size or self._fitting_chunk(problem)) // self._group_size)
        if num_groups > most:
            return jax.tree.map(self._estimate, *_in_chunks(evaluate, num_groups, most))
        return jax.tree.map(self._estimate, *_summary(*evaluate(jnp.arange(num_groups))))

    def _fitting_chunk(self, problem: Problem) -> int:
        # Outside `jit`, a loop over chunks would be compiled anew at every call.
        if jax.default_backend() != "cpu" or not isinstance(lax.iota(int, 1), jax.core.Tracer):
            return CHUNK_SIZE
        size = count_entries(problem.scores)
        cached = _CACHED_VALUES // max(1, size)
        # A call to the host costs more than the cache saves, and a batched solver wants many.
        return CHUNK_SIZE if cached < self.num_samples and problem.runs_on_host() else cached

    def _mean_of_one(
        self, function: Callable, key: Array, problem: Problem, credit: Callable
    ) -> PyTree:
        """A single sample has no others to lean on: its baseline is the unperturbed output."""
        outputs, weights = self._evaluate(function, key, problem, credit, jnp.arange(1))
        scores = lax.stop_gradient(problem.scores)
        baseline = function(scores, jax.tree.map(jnp.zeros_like, scores))

        def estimate(f: Array, weight: Array | None, base: Array) -> Array:
            if weight is None:
                return f[0, 0]
            return with_derivatives_of(f[0, 0], (f[0, 0] - _constant(base)) * weight[0, 0])

        return jax.tree.map(estimate, outputs, weights, baseline)

    def _estimate(self, offset: Array, sums: _Sums | Array) -> Array:
        if not isinstance(sums, _Sums):
            return offset + sums / self.num_samples
        others = self.num_samples - self._group_size
        baseline = (lax.stop_gradient(sums.value) * sums.excess - sums.own) / others
        surrogate = (sums.value + sums.weighted - baseline) / self.num_samples
        return with_derivatives_of(offset + sums.value / self.num_samples, surrogate)

    def _evaluate(
        self, function: Callable, key: Array, problem: Problem, credit: Callable, groups: Array
    ) -> tuple[PyTree, PyTree]:
        """Outputs and their weights for these groups, with axes (member, group, ...)."""
        draws = jax.vmap(lambda group: self._draw(fold_in(key, group), problem))(groups)
        draws = _as_groups(draws, self._group_size)
        scores, sigma = lax.stop_gradient((problem.scores, self.sigma))
        perturbed = _stored(self.perturb(jax.tree.map(lambda s: s[None], scores), sigma, draws))

        def one_sample(x: PyTree, z: PyTree) -> tuple[PyTree, PyTree]:
            z, log_probs = self._hold_still(problem, z)
            output = function(x, z)
            credits = credit(log_probs)
            return output, jax.tree.map(_weights, credits, output, is_leaf=lambda c: c is None)

        samples, layout = jax.vmap(one_sample)(perturbed, draws), (self._group_size, len(groups))
        return jax.tree.map(lambda a: a.reshape(*layout, *a.shape[1:]), samples)

    def _draw(self, key: Array, problem: Problem) -> PyTree:
        leaves, structure = jax.tree.flatten(problem.scores)
        keys = [key] if len(leaves) == 1 else list(jax.random.split(key, len(leaves)))
        draws = []
        for leaf_key, leaf in zip(keys, leaves, strict=True):
            z = jnp.asarray(self.perturbation.noise.sample(leaf_key, leaf.shape, leaf.dtype))
            if z.shape != leaf.shape:
                raise ValueError(f"noise.sample returned shape {z.shape}, not {leaf.shape}.")
            draws.append(z.astype(leaf.dtype))
        return jax.tree.unflatten(structure, draws)

    def _hold_still(self, problem: Problem, draws: PyTree) -> tuple[PyTree, PyTree]:
        """The draws and each entry's log density, as functions of the scores at a fixed sample."""

        def invert(s: Array, z: Array) -> Array:
            return self.perturbation.invert(s, jnp.asarray(self.sigma, s.dtype), z).astype(z.dtype)

        draws = jax.tree.map(invert, problem.scores, draws)
        if not self.has_density:
            return draws, jax.tree.map(jnp.zeros_like, draws)
        log_probs = jax.tree.map(
            lambda z: self.perturbation.noise.log_prob(z) - jnp.log(self.sigma).astype(z.dtype),
            draws,
        )
        return draws, problem.masked(log_probs)


def _in_chunks(evaluate: Callable, num_groups: int, most: int) -> tuple[PyTree, PyTree]:
    """The offsets and the sums, from equal chunks of at most `most` groups."""
    num_chunks = math.ceil(num_groups / most)
    size = math.ceil(num_groups / num_chunks)

    @jax.jit  # Traced once for both uses.
    def evaluate_chunk(start: Array) -> tuple[PyTree, PyTree]:
        return evaluate(start + jnp.arange(size))

    # Checkpointing repeats a chunk on the backward pass rather than store every sample.
    @partial(jax.checkpoint, prevent_cse=False)
    def add_chunk(carry: tuple, start: Array) -> tuple[tuple, None]:
        outputs, weights = evaluate_chunk(start)
        offset = jax.tree.map(
            lambda f, kept: jnp.where(start == 0, _offset(f), kept), outputs, carry[0]
        )
        if num_groups % size:  # Groups beyond the last add nothing.
            real = start + jnp.arange(size) < num_groups

            def only_real(array: Array, filler: ArrayLike) -> Array:
                return jnp.where(jnp.expand_dims(real, (0, *range(2, array.ndim))), array, filler)

            outputs = jax.tree.map(lambda f, o: only_real(f, o[None, None]), outputs, offset)
            weights = jax.tree.map(lambda w: only_real(w, 1), weights)
        sums = jax.tree.map(_sums, offset, outputs, weights)
        return (offset, jax.tree.map(jnp.add, carry[1], sums)), None

    starts = size * jnp.arange(num_chunks)
    return lax.scan(add_chunk, zeros_of(lambda: _summary(*evaluate_chunk(starts[0]))), starts)[0]


def _summary(outputs: PyTree, weights: PyTree) -> tuple[PyTree, PyTree]:
    offset = jax.tree.map(_offset, outputs)
    return offset, jax.tree.map(_sums, offset, outputs, weights)


@partial(jax.jit, static_argnums=1)
def _as_groups(draws: PyTree, group_size: int) -> PyTree:
    """The draws, then their opposites if paired. Stored, or XLA would draw again for each use."""
    signs = (1, -1)[:group_size]
    return isolated(
        partial(jax.tree.map, lambda z: jnp.concatenate([sign * z for sign in signs])), draws
    )


@jax.jit
def _stored(scores: PyTree) -> PyTree:
    """Or XLA may round each use differently, which breaks a solver such as `x == x.max()`."""
    return isolated(lambda same: same, scores)


def _weights(log_prob: Array | None, outputs: PyTree) -> PyTree:
    if log_prob is None:
        return jax.tree.map(lambda _: None, outputs)
    weight = jnp.exp(log_prob - lax.stop_gradient(log_prob))
    return jax.tree.map(
        lambda f: jnp.expand_dims(weight, range(weight.ndim, f.ndim)).astype(f.dtype), outputs
    )


def _offset(outputs: Array) -> Array:
    """One sample. Sums of differences from it keep their precision under a large constant."""
    return _constant(outputs[0, 0])


def _constant(output: Array) -> Array:
    return lax.stop_gradient(jnp.where(jnp.isfinite(output), output, 0))


def _sums(offset: Array, outputs: Array, weights: Array | None) -> _Sums | Array:
    outputs = outputs - offset[None, None]
    if weights is None:
        return outputs.sum((0, 1))
    excess = weights - 1
    return _Sums(
        value=outputs.sum((0, 1)),
        weighted=(outputs * excess).sum((0, 1)),
        excess=jnp.broadcast_to(excess.sum((0, 1)), offset.shape),
        own=(lax.stop_gradient(outputs).sum(0) * excess.sum(0)).sum(0),
    )
