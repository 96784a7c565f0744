"""Keeps events in a store, and delivers them over MQTT as JSON and as Sparkplug B."""
