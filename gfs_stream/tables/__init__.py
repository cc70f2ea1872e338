"""Bytes in; a table of text, numbers and times out."""
