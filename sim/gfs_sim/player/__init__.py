"""Playing a world against the daemon, over MQTT."""
