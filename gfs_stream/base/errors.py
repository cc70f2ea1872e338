"""The one exception that means "the user can fix this"."""


class InputError(ValueError):
    """A file, option or argument that cannot be used. The message is one line naming the cause."""
