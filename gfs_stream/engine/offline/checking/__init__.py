"""Which sensors of a recording are broken, since when, and how."""
