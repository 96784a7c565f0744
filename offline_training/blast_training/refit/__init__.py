"""Training again with what operators reviewed, and what that gains and loses."""
