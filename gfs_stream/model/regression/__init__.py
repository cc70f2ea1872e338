"""What lies hours or days from a reading: regressions on the recent past, tried on that past."""
