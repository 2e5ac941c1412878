"""What to run: a recipe, its learning rate, and how it fits a device. Needs no Lightning."""
