"""The transformer ladders. This package needs torch alone."""

from lit_adana.models.ladders import architecture
from lit_adana.models.shape import Architecture
from lit_adana.models.transformer import Transformer

__all__ = ["Architecture", "Transformer", "architecture"]
