"""One quantity's tick, from its readings to its field."""
