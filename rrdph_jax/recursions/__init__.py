"""Pure array functions: the grid, strides, the contour and the exact route."""
