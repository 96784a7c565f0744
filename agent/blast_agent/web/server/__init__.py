"""The page's server, which runs in a process of its own and reads the stores by itself."""
