"""What the data hold, and the image that suits them."""
