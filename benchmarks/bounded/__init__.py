"""jaxcg with bounds, beside SciPy's L-BFGS-B and JAXopt's."""
