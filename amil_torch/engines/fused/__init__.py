"""The whole time loop as machine code, with a path in each SIMD lane."""
