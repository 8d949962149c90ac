"""What the reader raises and warns."""


class DataError(ValueError):
    """Data that cannot be read. The message names the place, the cause and the cure.

    >>> issubclass(DataError, ValueError)
    True
    """


class DataWarning(UserWarning):
    """A file was read in the usual way, though another reading is possible.

    >>> issubclass(DataWarning, UserWarning)
    True
    """
