"""The detector of bundle format 1, frozen: stored bundles rely on every number in it."""
