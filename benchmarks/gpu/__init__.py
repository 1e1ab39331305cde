"""jaxcg on a GPU: counts from compiling for one that is not there, and a check on one that is."""
