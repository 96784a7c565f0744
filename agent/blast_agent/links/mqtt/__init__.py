"""MQTT: the connection to the broker, and the JSON topics."""
