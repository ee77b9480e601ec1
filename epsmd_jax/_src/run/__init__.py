"""The state machine, with its state, result, progress and checkpoints."""
