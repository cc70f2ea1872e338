"""Who reports, when, or past what threshold."""
