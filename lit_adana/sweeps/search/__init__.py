"""Searches, as plain loops that ask for losses. They know nothing of models or programs."""
