# Stack this on any config. A monitor that does not apply to the optimizer says so and stays quiet.
trainer:
  callbacks+:
    - class_path: lit_adana.callbacks.TauMonitor
    - class_path: lit_adana.callbacks.SNRMonitor
    - class_path: lit_adana.callbacks.SpectrumMonitor
    - class_path: lit_adana.callbacks.UpdateMonitor
