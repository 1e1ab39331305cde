"""The fits, by kind. Each is a function that gives its objective, its start and its data."""
