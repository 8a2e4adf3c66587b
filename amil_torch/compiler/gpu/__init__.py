"""NVIDIA GPUs as a target: PTX with a row in each thread, and the driver that runs it."""
