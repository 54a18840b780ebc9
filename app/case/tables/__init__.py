"""The tables of a case file and their keys, a module for each."""
