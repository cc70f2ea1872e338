"""A command and its undoing, for each kind of device."""
