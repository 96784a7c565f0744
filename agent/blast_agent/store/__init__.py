"""All that the agent keeps on disk: the event store, the records of builds, and the alarms' pictures and clips.

The event store is also the outbox: the queue of events that the broker has yet to take.
"""
