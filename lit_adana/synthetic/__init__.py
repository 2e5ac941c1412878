"""Problems with a known answer, driven by the update rule that trains the transformers."""
