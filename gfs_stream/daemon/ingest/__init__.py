"""From messages to one batch a tick."""
