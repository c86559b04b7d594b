"""Examples and independent answers that the tests share."""
