"""The simulator: plays a sensor network against the daemon, and runs experiments."""
