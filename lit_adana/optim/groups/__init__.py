"""Which group each parameter belongs to, from the start or once it is unfrozen."""
