"""Which runs to make next: learning rates, tuned settings, and further seeds and budgets."""
