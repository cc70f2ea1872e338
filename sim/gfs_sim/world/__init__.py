"""The simulated sensors and what they measure, in SimPy. No I/O."""
