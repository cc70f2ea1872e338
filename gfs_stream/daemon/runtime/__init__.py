"""The engine's thread, reloads and refits."""
