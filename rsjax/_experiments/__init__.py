"""Studies on the benchmarks, their scores, and the files that hold them."""
