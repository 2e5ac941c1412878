"""The transformer ladders. This package needs torch alone."""

from lit_adana.models.ladders import Architecture, architecture
from lit_adana.models.transformer import Transformer

__all__ = ["Architecture", "Transformer", "architecture"]
