"""Limits on the values, and the alarms that their crossings raise."""
