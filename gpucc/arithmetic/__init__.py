"""Which GEMMs make a piece of C, and how their results are added up."""
