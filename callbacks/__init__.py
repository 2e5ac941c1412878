"""Lightning callbacks that watch the optimizer. Imported as `lit_adana.callbacks`."""

from lit_adana.callbacks.snr import SNRMonitor
from lit_adana.callbacks.spectrum import SpectrumMonitor
from lit_adana.callbacks.tau import TauMonitor
from lit_adana.callbacks.throughput import Throughput
from lit_adana.callbacks.updates import UpdateMonitor

__all__ = ["SNRMonitor", "SpectrumMonitor", "TauMonitor", "Throughput", "UpdateMonitor"]
