"""The iterative methods behind the sets that have no closed form. Only `constraints` uses them."""
