"""The native engine: traced code, split into scalars, with one path in each vector lane.

`scalars` runs a program on arrays of `graph` nodes, by the rules of `arithmetic`, `elementary` and
`arrays`. `assembly` writes the graph as LLVM code, `routine` compiles it, and `loop` drives it.
"""
