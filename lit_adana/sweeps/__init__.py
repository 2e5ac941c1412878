"""Which runs to make, and launching them."""
