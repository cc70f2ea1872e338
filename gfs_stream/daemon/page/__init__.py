"""The live page: static files, and the two documents that they fetch."""
