"""The pictures of the manual that no example draws."""
