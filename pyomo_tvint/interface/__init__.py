"""What a user touches: the block, the solver plugins, and the functions around them."""
