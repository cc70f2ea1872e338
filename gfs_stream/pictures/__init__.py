"""Where to draw nodes, and plots."""
