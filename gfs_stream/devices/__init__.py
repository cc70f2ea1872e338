"""Topics and payloads to readings and states, and commands back. No I/O."""
