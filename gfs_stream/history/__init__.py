"""Tables in; `Readings` on a regular clock out."""
