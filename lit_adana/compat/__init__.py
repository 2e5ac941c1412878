"""What differs between versions of torch, and what reaches into Lightning."""
