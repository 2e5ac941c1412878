"""Methods that act on a whole matrix, where the other rules act on each of its entries alone."""
