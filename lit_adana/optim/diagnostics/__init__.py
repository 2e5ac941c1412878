"""Looking at what an optimizer does, without changing it."""
