"""The errors and warnings that users can cause."""


class RRDPHError(ValueError):
    """The base of every error that points to a mistake in the input."""


class ParameterError(RRDPHError):
    """A parameter, an option or a model is not valid."""


class DataError(RRDPHError):
    """A file, a column or a cell cannot be used."""


class FormulaError(RRDPHError):
    """A formula is malformed, not allowed, or does not suit the data."""


class LimitError(RRDPHError):
    """The work would need more memory or time than the library's limits allow."""


class StorageError(RRDPHError):
    """A saved fit is damaged, or was written by a newer release."""


class DataWarning(UserWarning):
    """Some rows were left out, or were read in a way worth checking."""


class FitWarning(UserWarning):
    """A fit or a posterior sample should not be taken at face value."""
