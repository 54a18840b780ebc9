"""Measurements: tables and images, read as instruments and spreadsheets save them."""
