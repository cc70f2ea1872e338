"""Files in; `Readings` on a regular clock out. `readings.py` shows the way that they take."""
