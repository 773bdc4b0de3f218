"""The minima that a search holds: their table, their taboo regions and their uncertainty."""
