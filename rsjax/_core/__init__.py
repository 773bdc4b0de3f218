"""The pure core: one file for each idea of the method, with no I/O and no benchmark."""
