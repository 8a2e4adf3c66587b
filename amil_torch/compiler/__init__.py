"""Compiles batched torch code to SIMD machine code, a row in each lane. It knows nothing of SDEs.

torch code --tape--> ATen operations --axes, program--> the same for one row
           --lowering--> a scalar graph --autodiff--> --codegen, kernel--> LLVM IR --machine-->
"""
