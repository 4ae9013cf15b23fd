"""Numbers of 64 bits as pairs of 32-bit words, which JAX leaves whole in its 32-bit mode."""

import numpy as np
from numpy.typing import ArrayLike, DTypeLike


def to_words(wide: np.ndarray) -> np.ndarray:
    """A copy with a last axis of two words, in the layout of `lax.bitcast_convert_type`."""
    return wide[..., None].copy().view(np.uint32)


def from_words(words: ArrayLike, dtype: DTypeLike) -> np.ndarray:
    return np.ascontiguousarray(words).view(dtype)[..., 0]
