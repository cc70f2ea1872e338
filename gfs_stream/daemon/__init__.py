"""Payloads, MQTT, metrics and HTTP: a thin shell round the controller."""
