"""The types of NumPy arrays in annotations. A function's docstring gives their shapes."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

FloatArray: TypeAlias = NDArray[np.float64]
IntArray: TypeAlias = NDArray[np.integer]
BoolArray: TypeAlias = NDArray[np.bool_]
# An array whose kind depends on the model or the data, such as a column that may hold numbers or text.
Array: TypeAlias = np.ndarray
