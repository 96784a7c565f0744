"""The default detector, of bundle format 2. docs/method.md gives the model."""
