"""Names for the array types that all packages pass around."""

import numpy as np
from numpy.typing import NDArray

Bits = NDArray[np.bool_]
Complex = NDArray[np.complex128]
Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Samples = NDArray[np.complex64]
