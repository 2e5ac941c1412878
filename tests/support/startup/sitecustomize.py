"""Python runs this at the start of every process that a test starts.

By default the garbage collector takes a third of the time of importing torch and Lightning.
"""

import gc

gc.set_threshold(100_000)
