"""Sparkplug B, on a connection of its own to the MQTT broker."""
