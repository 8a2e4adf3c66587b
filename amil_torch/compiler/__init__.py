"""Compiles batched torch code to SIMD machine code, a row in each lane. It knows nothing of SDEs.

frontend/ turns torch code into a scalar graph, ir/ differentiates that, and cpu/ runs it.
docs/compiler.md has the stages.
"""
