"""To be removed."""

from gfs_stream.engine.policy import Policy

max_sleep_of = Policy.longest_sleep
