"""All that outlives the agent: the event store, which is also the outbox, clips and notes."""
