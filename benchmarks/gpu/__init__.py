"""What can be measured of the GPU step without a GPU."""
