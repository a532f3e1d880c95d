"""What a model offers to the engine, and what it may offer to the other commands."""
