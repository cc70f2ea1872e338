"""Topics and payloads: bytes to plain values, and back."""
