"""The two forms of a batch: one instance at a time, as on a CPU, and lockstep."""

from functools import cache

import jax


def in_lockstep(function):
    """The function as it is lowered for CUDA, run on the device at hand."""

    @cache
    def compiled(structure, types):
        anywhere = [jax.export.DisabledSafetyCheck.platform()]
        export = jax.export.export(jax.jit(function), platforms=["cuda"], disabled_checks=anywhere)
        return jax.jit(export(*jax.tree.unflatten(structure, types)).call)

    def call(*arguments):
        leaves, structure = jax.tree.flatten(jax.device_put(arguments))
        types = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves)
        return compiled(structure, types)(*arguments)

    return call


FORMS = {"in turn": jax.jit, "lockstep": in_lockstep}
