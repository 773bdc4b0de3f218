"""Any JAX function, loops and all, as one CUDA kernel in which a block of threads makes one call.

Every thread computes every scalar, so all take the same branches, and those cost nothing. Arrays
lie in the block's memory, and the threads share out their elements. Start reading at `source`.

One warp is slow: it waits for each result, and far longer at a branch or a barrier. So the code
between two barriers has as many independent statements as there are, and next to no branch.
"""
