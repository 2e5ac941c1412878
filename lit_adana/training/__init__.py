"""Training a transformer under Lightning, and loading the result."""

from lit_adana.run_folder.checkpoints import load_model
from lit_adana.training.module import LanguageModel
from lit_adana.training.strategies import FSDP2Strategy

__all__ = ["FSDP2Strategy", "LanguageModel", "load_model"]
