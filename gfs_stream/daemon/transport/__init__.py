"""A dependable connection to a broker."""
