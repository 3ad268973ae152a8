"""The accuracy and the speed of `sample`."""
