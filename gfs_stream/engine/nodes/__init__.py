"""What is known of each node: its mode, its health and its state."""
