"""Watches a stream of frames for departures from a good reference."""
