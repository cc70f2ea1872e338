"""A module for each command, and the work that it imports when it runs."""
