"""All that the agent keeps on disk: one database with one writer, the alarms' pictures and clips, and the footage.

The database is also the outbox: the queue of events that the broker has yet to take.
"""
