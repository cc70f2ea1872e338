"""The view, the metrics that read it, and the log's notices."""
