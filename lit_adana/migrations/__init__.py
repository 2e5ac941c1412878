"""What earlier releases stored becomes the current format here, as it is read. No other package knows a version."""
