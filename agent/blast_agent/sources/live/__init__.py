"""Cameras, pipes and watched folders."""
