"""What is known of each device: who it is, how it is steered, and what it has been told."""
