"""Names for the kinds of array that annotations allow."""

import numpy as np
from jaxtyping import Array

# Plans and laws are built on the host and used on a device, so their arrays are of either kind.
AnyArray = Array | np.ndarray
