"""From a scalar graph to LLVM code, as far as the CPU and the GPU have that in common."""
