"""The formats that earlier releases stored, and their conversion. A released layout never changes."""
