"""The native engine: traced code, split into scalars, with one path in each vector lane.

`scalars` runs a program on arrays of `graph` nodes, by the rules of `arithmetic`, `elementary` and
`arrays`. `assembly` cuts the graph into `stages` and writes them as LLVM's `instructions`.
`routine` compiles those, and `loop` drives them.
"""
