"""Compiles batched torch code, a row in each SIMD lane or GPU thread. It knows nothing of SDEs.

frontend/ turns torch code into a scalar graph, ir/ differentiates that, llvm/ emits it, and cpu/ or
gpu/ runs it. docs/compiler.md has the stages.
"""
