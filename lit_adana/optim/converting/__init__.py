"""`from_adamw`: a tuned AdamW's settings, state and scheduler, carried over."""
