"""The record of each torch operation (see records.py), in a file for each family."""
