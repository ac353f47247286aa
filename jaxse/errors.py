"""What jaxse raises and warns with."""


class InputError(ValueError):
    """Bad input. The message names the file, the key or row, and the mend."""


class JaxseWarning(UserWarning):
    """A result was produced, but there is a reason to doubt it."""
