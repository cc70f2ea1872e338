"""The values and queues that pass between the daemon's parts."""
