"""The context: what the machine says about itself, such as laser on, position, power, speed, recipe and build."""
