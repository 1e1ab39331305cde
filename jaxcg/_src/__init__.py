"""Implementation. Only the names that `jaxcg` itself exports are public."""
