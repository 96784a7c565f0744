"""From a source frame to a checked picture on a grid, and what is known of the camera that sent it."""
