"""Benchmarks of jaxcg beside its peers. Not part of the wheel."""
