"""Coded matrix multiplication on workers that differ in speed, stall or die."""
