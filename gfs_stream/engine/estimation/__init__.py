"""Readings in; the field and its uncertainty out."""
