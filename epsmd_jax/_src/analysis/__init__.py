"""What can be said of an answer: standard errors, diagnostics and plots."""
