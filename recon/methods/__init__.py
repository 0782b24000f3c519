"""The method contract, and one package for each family of methods."""
