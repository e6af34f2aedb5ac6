"""What a solve says of how it ended. None of it claims more than was checked."""
