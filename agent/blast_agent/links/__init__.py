"""The plant's networks: context and commands come in; events, notices and status go out."""
