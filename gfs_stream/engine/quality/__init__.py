"""Which readings to believe, and which sensors to name as suspects."""
