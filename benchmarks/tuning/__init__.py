"""What `tune` gains."""
