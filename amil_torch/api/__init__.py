"""One solve: the front ends, their checks, the set-up and the diagnosis."""
