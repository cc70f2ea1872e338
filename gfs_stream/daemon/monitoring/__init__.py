"""The view, the metrics and the log's notices."""
