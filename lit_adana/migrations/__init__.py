"""What earlier releases stored becomes the current format here, as it is read. This package needs torch alone."""
