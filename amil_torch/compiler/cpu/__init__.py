"""The CPU as a target: SIMD machine code, and the threads that run it."""
