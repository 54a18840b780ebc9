"""The error of a case, estimated from finer runs."""
