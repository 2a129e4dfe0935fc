"""What kernels need to keep their own hash tables and growing lists."""

from typing import Any

import numpy as np

from .lean import allocating

HASH_MULTIPLIER = 6364136223846793005  # of Knuth's linear congruential generator for MMIX


@allocating
def with_room(array: Any, size: int) -> Any:
    """Return `array` if it has `size` entries or more, and otherwise a longer copy."""
    if size <= len(array):
        return array
    larger = np.empty(2 * size, array.dtype)
    for index in range(len(array)):
        larger[index] = array[index]
    return larger
