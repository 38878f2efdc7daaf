"""The power and the PDL along a fibre, from the marks that the Kerr effect leaves on a signal."""
