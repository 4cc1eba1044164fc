"""Data sets: the measured numbers, and for each kind of them the class that models it."""
