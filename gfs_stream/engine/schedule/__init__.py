"""Who reports when."""
