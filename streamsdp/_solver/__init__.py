"""The driver, with its settings, memory plan, checkpoints and results."""
