"""What only old releases need, what differs between versions of torch, and what reaches into Lightning."""
