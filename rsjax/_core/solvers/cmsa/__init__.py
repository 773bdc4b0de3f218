"""The evolution strategy, CMSA, with taboo regions and the paper's six stopping rules."""
