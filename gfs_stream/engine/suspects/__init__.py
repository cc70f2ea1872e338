"""Which sensors are failing, by what they say and by what the others say they should."""
