"""Each node's estimate on a topic of its own, and Home Assistant's entities."""
