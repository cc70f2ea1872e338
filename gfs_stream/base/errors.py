"""The exceptions that mean "the user can fix this"."""


class InputError(ValueError):
    """A file, option or argument that cannot be used. The message is one line naming the cause."""


class NewerFormat(InputError):
    """A later release wrote this file. It is not damaged, so it must be left as it is."""
