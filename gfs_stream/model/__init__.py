"""A network or a history in, a field model out."""
