"""Tables and images as users give them."""
