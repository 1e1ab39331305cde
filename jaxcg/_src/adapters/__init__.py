"""The solver behind other libraries' interfaces, a folder for each."""
