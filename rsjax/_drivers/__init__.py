"""The host side: checking input, compiling, running, saving and reporting."""
