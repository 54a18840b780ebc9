"""Studies that answer a question about a case, each with its own report and plots."""
