"""What can be said of an answer: derivatives, errors, diagnostics and plots."""
