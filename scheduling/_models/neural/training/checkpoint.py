"""A training run's state on disk, so that the same call can resume."""

import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

import perturbopt as po
from scheduling._base.atomic import PathLike, write_whole
from scheduling._base.documents import open_document, seal
from scheduling._errors import InputError

FORMAT, VERSION = "scheduling checkpoint", 2


def save_checkpoint(path: PathLike, version: int, run: str, state: po.TrainState) -> None:
    """`version` is the model's, and `run` identifies all that decides the training."""
    arrays = [np.asarray(leaf).tolist() for leaf in jax.tree.leaves(state)]
    write_whole(path, seal({"format": FORMAT, "version": version, "run": run, "arrays": arrays}))


def checkpoint_version(path: PathLike) -> int | None:
    """The version of the model that it is training, or None if there is no file."""
    return _open(path)["version"] if os.path.isfile(path) else None


def load_checkpoint(path: PathLike, run: str, fresh: po.TrainState) -> po.TrainState:
    """The saved state, which is built like `fresh`; or `fresh` itself if there is no file."""
    if not os.path.isfile(path):
        return fresh
    source, fields = repr(os.fspath(path)), _open(path)
    if fields.get("run") != run:
        raise InputError(
            f"the checkpoint {source} is from a run with other instances, steps, seed or model: "
            "delete it, or name another file"
        )
    leaves, structure = jax.tree.flatten(fresh)
    try:
        pairs = zip(fields["arrays"], leaves, strict=True)
        return jax.tree.unflatten(structure, [np.array(saved, leaf.dtype) for saved, leaf in pairs])
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{source} is damaged: its arrays do not fit the network") from None


def _open(path: PathLike) -> dict[str, Any]:
    return open_document(Path(path).read_bytes(), repr(os.fspath(path)), FORMAT, VERSION)
