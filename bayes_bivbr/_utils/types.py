"""Type names that the whole package uses."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
Tensor = Any  # a PyTensor variable; in a formula that serves both, also a NumPy array
