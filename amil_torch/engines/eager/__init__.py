"""A Python loop of torch operations, for any model on any device."""
