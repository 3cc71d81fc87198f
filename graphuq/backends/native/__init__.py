"""Native code through LLVM. Start with `stage.py`, which cuts a stage into kernels; `tiers` picks its variant.

`kernel` prints one function, `lowering` its nodes, and `emitter` their instructions. `toolchain` compiles the text.
`maths` chooses the code behind `exp` and its kin: a library's, or that of `elementary`.
`routines` compiles the code that belongs to no model: `reductions` of a grid, and the `sums` of a surrogate.
"""
