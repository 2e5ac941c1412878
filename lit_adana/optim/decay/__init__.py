"""The paper's weight decay: on other optimizers, and the checks that it does what the user meant."""

from lit_adana.optim.decay.scheduled import ScheduledAdamW, add_log_time_decay

__all__ = ["ScheduledAdamW", "add_log_time_decay"]
