"""Find a model by its name or its path."""

import os
from functools import cache
from importlib.resources import files

from scheduling._base.atomic import PathLike
from scheduling._base.documents import open_document
from scheduling._errors import InputError
from scheduling._models.base import FORMAT, VERSION, Model
from scheduling._models.linear import LinearModel, published

_SHIPPED = ("linear", "cost", "published", "neural")
_LARGEST_FILE = 64 * 2**20


def load_model(source: PathLike | Model) -> Model:
    """A shipped model ("linear", "cost", "published" or "neural"), or the one saved at a path.

    "linear" imitates optimal orders, as in the paper, and "published" has the paper's weights.
    "cost" has the same features, learned from costs alone, and gives better schedules.

    Example:
        >>> load_model("published").theta.shape
        (27,)
    """
    if isinstance(source, Model):
        return source
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a model is a name, a path or a Model, not {type(source).__name__}")
    # Older releases took "cost" for a path, and a program that does so must still get its file.
    if source in _SHIPPED and not (source == "cost" and os.path.isfile(source)):
        return shipped(source)
    try:
        with open(source, "rb") as file:
            content = file.read(_LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(
            f"cannot open the model {os.fspath(source)!r}: {error.strerror}. "
            f"The shipped models are {', '.join(_SHIPPED)}"
        ) from None
    return _parse(content, repr(os.fspath(source)))


@cache
def shipped(name: str) -> Model:
    """Also "neural_v1", which the first release shipped, and its checkpoints start from."""
    if name == "published":
        return published()
    folder = files(__package__) / "neural" if name.startswith("neural") else files(__package__)
    return _parse((folder / f"{name}.json").read_bytes(), f"the {name} model")


def _kind(name: str, source: str) -> type[Model]:
    if name == "linear":
        return LinearModel
    if name == "neural":
        from scheduling._models.neural import NeuralModel  # Only now, as it loads Numba.

        return NeuralModel
    raise InputError(f"{source} holds a model of kind {name!r}, perhaps from a newer release")


def _parse(content: bytes, source: str) -> Model:
    if len(content) > _LARGEST_FILE:
        raise InputError(f"{source} is not a model: it is over {_LARGEST_FILE >> 20} MB")
    fields = open_document(content, source, FORMAT, VERSION)
    kind = _kind(str(fields.get("kind")), source)
    try:
        return kind._from_json(fields)
    except KeyError as error:
        raise InputError(f"{source} is damaged: it lacks the field {error}") from None
    except (OverflowError, TypeError, ValueError) as error:
        raise InputError(f"{source} is damaged: {error}") from None
