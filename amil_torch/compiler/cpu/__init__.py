"""From a scalar graph to SIMD machine code, through LLVM."""
