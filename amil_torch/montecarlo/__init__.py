"""Expectations: in chunks, on one level or many, in this process or on an executor."""
